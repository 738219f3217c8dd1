-- One step of a purge that takes in every publisher. Returns the next cursor (empty when done),
-- how many of the labels are done, the shard's sequence number, and each affected object's publisher.
local by_tag, soft, first, cursor, limit = text() == 'tag', text() == '1', text() == '1', text(), number()
local LONGEST_HOST, FLAG_OFFSET, URL_LENGTH_OFFSET, URL_OFFSET = 300, 1, 6, 14
local affected, labels_done = {}, 0

local function purge(id, line)
  local present = redis.pcall('GETRANGE', object_key(id), 0, 0) == 'O'
  if present and line then affected[#affected + 1] = line[PUBLISHER] end
  if soft and present then
    call('SETRANGE', object_key(id), FLAG_OFFSET, '1')
  else
    remove(id, line)
  end
end

local function has_path(id, start)
  local head = redis.pcall('GETRANGE', object_key(id), 0, URL_OFFSET + LONGEST_HOST + #start)
  if type(head) ~= 'string' or #head < URL_OFFSET then return false end
  local length = struct.unpack('>I4', head, URL_LENGTH_OFFSET + 1)
  local url = string.sub(head, URL_OFFSET + 1, URL_OFFSET + length)
  local from = string.find(url, '/', 1, true) or 1
  return string.sub(url, from, from + #start - 1) == start
end

-- The tag has a label for each publisher. The cursor is a member of the first that is given.
local function purge_tag()
  while more() do
    local label = text()
    local from = cursor == '' and '[' .. label or '(' .. cursor
    local members = call('ZRANGE', tags, from, '(' .. label .. '\255', 'BYLEX', 'LIMIT', 0, limit)
    for _, member in ipairs(members) do
      local id = string.sub(member, LABEL_LENGTH + 1)
      purge(id, read_line(id))
    end
    if #members == limit then return members[limit] end
    cursor, limit, labels_done = '', limit - #members, labels_done + 1
  end
  return ''
end

local function purge_path(start)
  local batch = call('HSCAN', lines, cursor == '' and '0' or cursor, 'COUNT', limit)
  for index = 1, #batch[2], 2 do
    local id = batch[2][index]
    local line = read_line(id)
    if line and (start == '' or has_path(id, start)) then purge(id, line) end
  end
  return batch[1] == '0' and '' or batch[1]
end

-- In place of a mark for each publisher: no fetch that began before now may be stored.
if first then
  current_sequence()
  call('HSET', state, 'floor', integer(call('HINCRBY', state, 'sequence', 1)))
end
if by_tag then cursor = purge_tag() else cursor = purge_path(text()) end
close_books()
return {cursor, labels_done, current_sequence(), affected}
