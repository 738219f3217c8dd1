-- One step of a purge. Returns the next cursor (empty when done), the number of objects affected,
-- whether any worker could hold a copy or a fetch, and the shard's sequence number.
local kind, label, soft, cursor, limit = text(), text(), text() == '1', text(), number()
local MARK_LIMIT, FLAG_OFFSET, URL_LENGTH_OFFSET, URL_OFFSET = 1024, 1, 6, 14
local affected, known = 0, kind ~= 'url'

-- A mark stops the fetches that began before it from being stored. When the oldest mark has to
-- go, the floor rises to stand in for it.
local function mark()
  current_sequence()
  call('ZADD', marks, integer(call('HINCRBY', state, 'sequence', 1)), label)
  if call('ZCARD', marks) > MARK_LIMIT then
    call('HSET', state, 'floor', integer(tonumber(call('ZPOPMIN', marks)[2])))
  end
end

local function purge(id, entry)
  local present = redis.pcall('GETRANGE', object_key(id), 0, 0) == 'O'
  if present then affected = affected + 1 end
  if soft and present then
    call('SETRANGE', object_key(id), FLAG_OFFSET, '1')
  else
    remove(id, entry)
  end
end

local function has_prefix(id, start)
  local head = redis.pcall('GETRANGE', object_key(id), 0, URL_OFFSET + #start - 1)
  return type(head) == 'string' and #head >= URL_OFFSET
    and struct.unpack('>I4', head, URL_LENGTH_OFFSET + 1) >= #start
    and string.sub(head, URL_OFFSET + 1) == start
end

local function purge_url(id)
  known = call('EXISTS', object_key(id), prefix .. 'c:' .. id) > 0
    or call('HEXISTS', entries, id) == 1 or recall(id) ~= ''
  for _, variant in ipairs(read_variants(id) or {{id = id}}) do
    purge(variant.id, read_entry(variant.id))
  end
  return ''
end

local function purge_tag()
  local from = cursor == '' and '[' .. label or '(' .. cursor
  local members = call('ZRANGE', tags, from, '(' .. label .. '\255', 'BYLEX', 'LIMIT', 0, limit)
  for _, member in ipairs(members) do
    local id = string.sub(member, LABEL_LENGTH + 1)
    purge(id, read_entry(id))
  end
  return #members < limit and '' or members[#members]
end

local function purge_prefix(publisher, start)
  local batch = call('HSCAN', entries, cursor == '' and '0' or cursor, 'COUNT', limit)
  for index = 1, #batch[2], 2 do
    local id = batch[2][index]
    local entry = read_entry(id)
    if entry and entry[PUBLISHER] == publisher and (start == '' or has_prefix(id, start)) then
      purge(id, entry)
    end
  end
  return batch[1] == '0' and '' or batch[1]
end

if cursor == '' then mark() end
if kind == 'url' then
  cursor = purge_url(text())
elseif kind == 'tag' then
  cursor = purge_tag()
else
  cursor = purge_prefix(text(), text())
end
close_books()
return {cursor, affected, known and 1 or 0, current_sequence()}
