-- Functions on one shard's ledger, which changes in the same script as the objects that it
-- describes. docs/internals/redis.md lists the keys. A script that changes it must end with write_totals().
local now = number()
local generation_limit = number()

local entries, deadlines = prefix .. 'lines', prefix .. 'deadlines'
local state, totals, changed = prefix .. 'state', prefix .. 'totals', prefix .. 'changed'
local young, old = prefix .. 'history:young', prefix .. 'history:old'
local tags, marks, used = prefix .. 'tags', prefix .. 'marks', prefix .. 'used'

-- These are the fields of an entry. Any that a later release appends are preserved.
local SIZE, PUBLISHER, VERSION, CHUNKED, LABELS, PRICING, HISTORY = 1, 2, 3, 4, 5, 6, 7
local URL_ID_LENGTH, LABEL_LENGTH = 20, 12
local LABELS_IN_A_CALL, TAGS_IN_A_STEP, TAGS_IN_FIRST = 512, 512, 4096

local differences, tag_difference = {}, 0

local function object_key(id)
  return prefix .. 'o:' .. id
end

local function body_key(id, version)
  return prefix .. 'b:' .. id .. version
end

-- A ledger that cannot be trusted is restarted, and repair.lua removes the objects that it omits.
-- The sequence number starts from the clock, so that it is above any that was given out before. A
-- shard with no trace of an earlier ledger is new, and needs no such search through all of Redis.
local function restart_ledger()
  local traces = call('UNLINK', entries, deadlines, state, totals, tags, marks, used)
    + call('EXISTS', young, old)
  local sequence = integer(microseconds())
  call('HSET', state, 'began', sequence, 'sequence', sequence, 'floor', sequence)
  if traces > 0 then call('HSET', state, 'repair', '0') end
  differences, tag_difference = {}, 0
end

local function current_sequence()
  if call('EXISTS', state) == 0 then restart_ledger() end
  return call('HGET', state, 'sequence')
end

local function unpack_entry(packed)
  local intact, entry = pcall(cmsgpack.unpack, packed)
  if intact and type(entry) == 'table' and type(entry[HISTORY]) == 'string' then return entry end
end

-- Returns the entry and its packed form. Python is given the packed form.
local function read_entry(id)
  local packed = call('HGET', entries, id)
  if not packed then return nil end
  local entry = unpack_entry(packed)
  if entry then return entry, packed end
  -- The counts no longer agree, and the next check_ledger() will find that.
  call('HDEL', entries, id)
end

local function count(entry, sign)
  local difference = differences[entry[PUBLISHER]] or {0, 0}
  differences[entry[PUBLISHER]] = {difference[1] + sign * entry[SIZE], difference[2] + sign}
end

local function add_to_total(field, difference)
  if call('HINCRBY', totals, field, integer(difference)) == 0 then call('HDEL', totals, field) end
end

local function write_totals()
  local bytes, objects, any = 0, 0, false
  -- Totals that Redis has evicted must stay absent, or check_ledger() would not see the loss.
  local lost = next(differences) and call('EXISTS', totals) == 0
    and tonumber(call('HGET', state, 'objects') or 0) > 0
  for publisher, difference in pairs(differences) do
    if not lost then
      add_to_total('b' .. publisher, difference[1])
      add_to_total('o' .. publisher, difference[2])
    end
    call('SADD', changed, publisher)
    bytes, objects, any = bytes + difference[1], objects + difference[2], true
  end
  if any then
    bytes = call('HINCRBY', state, 'bytes', integer(bytes))
    objects = call('HINCRBY', state, 'objects', integer(objects))
    -- The totals are copied to a string, so that one MGET can read those of all shards.
    call('SET', used, integer(bytes) .. ' ' .. integer(objects))
  end
  if tag_difference ~= 0 then call('HINCRBY', state, 'tags', tag_difference) end
  differences, tag_difference = {}, 0
end

local function check_ledger()
  local counts = call('HMGET', state, 'sequence', 'objects', 'tags')
  local objects = tonumber(counts[2] or 0)
  local sound = counts[1]
    and call('HLEN', entries) == objects
    and call('ZCARD', deadlines) == objects
    and call('ZCARD', tags) == tonumber(counts[3] or 0)
    and (objects == 0 or call('EXISTS', totals, used) == 2)
  if not sound then restart_ledger() end
end

local function read_history(id)
  return call('HGET', young, id) or call('HGET', old, id) or ''
end

local function write_history(id, history)
  if history == '' then return end
  if call('HSET', young, id, history) == 0 then return end
  call('HDEL', old, id)
  if call('HLEN', young) >= generation_limit then
    call('UNLINK', old)
    call('RENAME', young, old)
  end
end

local function read_variants(parent)
  local key = object_key(parent)
  if redis.pcall('GETRANGE', key, 0, 0) ~= 'V' then return nil end
  local packed, variants, offset = call('GET', key), {}, 2
  while offset <= #packed do
    local intact, suffix, name, next_offset = pcall(struct.unpack, '>c12I4c0', packed, offset)
    if not intact then break end
    variants[#variants + 1] = {id = parent .. suffix, name = name}
    offset = next_offset
  end
  return variants
end

local function write_variants(parent, variants)
  if #variants == 0 then
    -- This placeholder history tells a purge that a worker may still hold a copy of this URL.
    if read_history(parent) == '' then write_history(parent, '-') end
    return call('UNLINK', object_key(parent))
  end
  local parts = {'V'}
  for index, variant in ipairs(variants) do
    local suffix = string.sub(variant.id, URL_ID_LENGTH + 1)
    parts[index + 1] = struct.pack('>c12I4c0', suffix, #variant.name, variant.name)
  end
  call('SET', object_key(parent), table.concat(parts), 'KEEPTTL')
end

local function parent_of(id)
  if #id > URL_ID_LENGTH then return string.sub(id, 1, URL_ID_LENGTH) end
end

local function other_variants(id)
  local others = {}
  for _, variant in ipairs(read_variants(parent_of(id)) or {}) do
    if variant.id ~= id then others[#others + 1] = variant end
  end
  return others
end

-- Returns an iterator over lists of labels, each short enough for the arguments of one call.
local function in_batches(labels)
  local start = 1
  return function()
    local batch = {}
    while start <= #labels and #batch < LABELS_IN_A_CALL do
      batch[#batch + 1] = string.sub(labels, start, start + LABEL_LENGTH - 1)
      start = start + LABEL_LENGTH
    end
    if #batch > 0 then return batch end
  end
end

local function index_tags(id, entry, sign)
  for labels in in_batches(entry[LABELS]) do
    local arguments = {}
    for _, label in ipairs(labels) do
      if sign > 0 then arguments[#arguments + 1] = '0' end
      arguments[#arguments + 1] = label .. id
    end
    call(sign > 0 and 'ZADD' or 'ZREM', tags, unpack(arguments))
    tag_difference = tag_difference + sign * #labels
  end
end

-- Removing an object takes time for each of its tags, and a round trip blocks Redis for the steps
-- of all shards together. So a step ends before an entry that it has no time for. The first step
-- of a round trip has more time, and can always remove one.
local function has_time_for(entry, is_first)
  local count = entry and #entry[LABELS] / LABEL_LENGTH or 0
  return count - tag_difference <= TAGS_IN_A_STEP or (is_first and -tag_difference < TAGS_IN_FIRST)
end

local function remove(id, entry)
  call('UNLINK', object_key(id))
  local parent = parent_of(id)
  if parent and read_variants(parent) then write_variants(parent, other_variants(id)) end
  call('ZREM', deadlines, id)
  if not entry then return end
  if entry[CHUNKED] > 0 then call('UNLINK', body_key(id, entry[VERSION])) end
  call('HDEL', entries, id)
  index_tags(id, entry, -1)
  count(entry, -1)
  write_history(id, entry[HISTORY])
end

-- Adds the keys without which an object cannot be served.
local function add_keys(keys, id, entry)
  keys[#keys + 1] = object_key(id)
  if entry[CHUNKED] > 0 then keys[#keys + 1] = body_key(id, entry[VERSION]) end
  local parent = parent_of(id)
  if parent then keys[#keys + 1] = object_key(parent) end
  return keys
end

-- The TTL is relative, so that the clock of the server holding this shard does not matter.
local function set_timer(id, entry, deadline)
  local milliseconds = integer(math.max(1, math.ceil((tonumber(deadline) - now) * 1000)))
  if call('PEXPIRE', object_key(id), milliseconds) == 0 then return false end
  if entry[CHUNKED] > 0 then call('PEXPIRE', body_key(id, entry[VERSION]), milliseconds) end
  local parent = parent_of(id)
  if parent and call('PEXPIRE', object_key(parent), milliseconds, 'GT') == 0 then
    call('PEXPIRE', object_key(parent), milliseconds, 'NX')
  end
  call('ZADD', deadlines, deadline, id)
  return true
end
