-- One step of a purge. Returns the next cursor (empty when done), how many tag labels are done, the
-- number of objects affected, whether any worker could hold a copy or a fetch, the sequence number
-- of the shard, and when its ledger began.
local kind, label, soft, begun = text(), text(), text() == '1', text() == '1'
local cursor, limit = text(), number()
local EVERY_PUBLISHER = '*'
local MARK_LIMIT, LONGEST_HOST = 1024, 300
local FLAG_OFFSET, URL_LENGTH_OFFSET, URL_OFFSET = 1, 6, 14
local labels_done, affected, known = 0, 0, kind ~= 'url'

-- A mark stops the fetches that began before it from being stored. The floor is a mark that applies
-- to every object, so it rises when the oldest mark is dropped. A purge for every publisher raises
-- the floor at once.
local function mark()
  current_sequence()
  local sequence = integer(call('HINCRBY', state, 'sequence', 1))
  if label == '' then return call('HSET', state, 'floor', sequence) end
  -- If Redis has evicted the marks, the floor replaces all of them.
  if call('EXISTS', marks) == 0 then call('HSET', state, 'floor', integer(sequence - 1)) end
  call('ZADD', marks, sequence, label)
  if call('ZCARD', marks) > MARK_LIMIT then
    local oldest = tonumber(call('ZPOPMIN', marks)[2])
    call('HSET', state, 'floor', integer(math.max(oldest, call('HGET', state, 'floor'))))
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

-- A prefix that begins with a slash names no host, and matches on any.
local function has_prefix(id, start)
  local head = redis.pcall('GETRANGE', object_key(id), 0, URL_OFFSET + LONGEST_HOST + #start)
  if type(head) ~= 'string' or #head < URL_OFFSET then return false end
  local length = struct.unpack('>I4', head, URL_LENGTH_OFFSET + 1)
  local url = string.sub(head, URL_OFFSET + 1, URL_OFFSET + length)
  local from = string.sub(start, 1, 1) == '/' and string.find(url, '/', 1, true) or 1
  return string.sub(url, from, from + #start - 1) == start
end

local function purge_url(id)
  known = call('EXISTS', object_key(id), prefix .. 'c:' .. id) > 0
    or call('HEXISTS', entries, id) == 1 or read_history(id) ~= ''
  for _, variant in ipairs(read_variants(id) or {{id = id}}) do
    purge(variant.id, read_entry(variant.id))
  end
  return ''
end

-- A tag has a label for each publisher. The cursor is a member of the first that is given.
local function purge_tag()
  while more() do
    local tag = text()
    local from = cursor == '' and '[' .. tag or '(' .. cursor
    local members = call('ZRANGE', tags, from, '(' .. tag .. '\255', 'BYLEX', 'LIMIT', 0, limit)
    for _, member in ipairs(members) do
      local id = string.sub(member, LABEL_LENGTH + 1)
      purge(id, read_entry(id))
    end
    if #members == limit then return members[limit] end
    cursor, limit, labels_done = '', limit - #members, labels_done + 1
  end
  return ''
end

local function purge_prefix(publisher, start)
  local batch = call('HSCAN', entries, cursor == '' and '0' or cursor, 'COUNT', limit)
  for index = 1, #batch[2], 2 do
    local id = batch[2][index]
    local entry = read_entry(id)
    local reached = entry and (publisher == entry[PUBLISHER] or publisher == EVERY_PUBLISHER)
    if reached and (start == '' or has_prefix(id, start)) then
      purge(id, entry)
    end
  end
  return batch[1] == '0' and '' or batch[1]
end

-- All purges but those of a URL find objects through the ledger. The fence makes any object that
-- the ledger omits suspect.
local function fence_unlisted_objects()
  check_ledger()
  local facts = call('HMGET', state, 'repair', 'fence', 'began')
  if facts[1] and not facts[2] then call('HSET', state, 'fence', facts[3]) end
end

if not begun then
  if kind ~= 'url' then fence_unlisted_objects() end
  mark()
end
if kind == 'url' then
  cursor = purge_url(text())
elseif kind == 'tag' then
  cursor = purge_tag()
else
  cursor = purge_prefix(text(), text())
end
write_totals()
local sequence = current_sequence()
return {cursor, labels_done, affected, known and 1 or 0, sequence, call('HGET', state, 'began')}
