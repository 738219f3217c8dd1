-- One step of a purge. Returns the next cursor (empty when done), how many tag labels or ids are
-- done, the number of objects affected, whether any worker could hold a copy or a fetch, the
-- sequence number of the shard, when its ledger began, and the candidates for a pattern.
-- Python matches the candidates, and sends those that match back in a step of the kind 'ids'.
local kind, label, soft, begun = text(), text(), text() == '1', text() == '1'
local cursor, limit, is_first = text(), number(), text() == '1'
local EVERY_PUBLISHER = '*'
local MARK_LIMIT, LONGEST_HOST = 1024, 300
local FLAG_OFFSET, URL_LENGTH_OFFSET, URL_OFFSET = 1, 6, 14
local done, affected, known, candidates = 0, 0, kind ~= 'url', {}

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

-- Returns false if the object is left for the next step. A URL's purge has only one step.
local function purge(id, entry)
  if not (soft or kind == 'url' or has_time_for(entry, is_first)) then return false end
  local present = redis.pcall('GETRANGE', object_key(id), 0, 0) == 'O'
  if present then affected = affected + 1 end
  if soft and present then
    call('SETRANGE', object_key(id), FLAG_OFFSET, '1')
  else
    remove(id, entry)
  end
  return true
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
      if not purge(id, read_entry(id)) then return cursor end
      cursor = member
    end
    if #members == limit then return cursor end
    cursor, limit, done = '', limit - #members, done + 1
  end
  return ''
end

local function purge_ids()
  while more() do
    local id = text()
    if not purge(id, read_entry(id)) then return end
    done = done + 1
  end
end

local function add_candidate(id)
  local preamble = redis.pcall('GETRANGE', object_key(id), 0, URL_OFFSET - 1)
  if type(preamble) ~= 'string' or #preamble < URL_OFFSET then return end
  local url_length, head_length = struct.unpack('>I4I4', preamble, URL_LENGTH_OFFSET + 1)
  local url = call('GETRANGE', object_key(id), URL_OFFSET, URL_OFFSET + url_length - 1)
  candidates[#candidates + 1] = {id, url, URL_OFFSET + url_length + head_length}
end

local function scan(visit, publisher, start)
  local from = cursor == '' and '0' or cursor
  local batch = call('HSCAN', entries, from, 'COUNT', limit)
  for index = 1, #batch[2], 2 do
    local id = batch[2][index]
    local entry = read_entry(id)
    local reached = entry and (publisher == entry[PUBLISHER] or publisher == EVERY_PUBLISHER)
    if reached and (start == '' or has_prefix(id, start)) then
      -- The next step reads this batch again, without the objects that have been removed.
      if visit(id, entry) == false then return from end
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
elseif kind == 'ids' then
  purge_ids()
else
  cursor = scan(kind == 'pattern' and add_candidate or purge, text(), text())
end
write_totals()
local sequence = current_sequence()
local began = call('HGET', state, 'began')
return {cursor, done, affected, known and 1 or 0, sequence, began, candidates}
