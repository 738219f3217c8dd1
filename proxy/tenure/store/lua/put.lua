-- Store objects. Returns 1 for each that was stored, and 0 if a purge or a variant prevented it.
local variant_limit = number()
local HALVING_SECONDS = 60
local latest = current_sequence()
local any_marks = call('EXISTS', marks) == 1
-- If Redis has evicted the marks, any purge may have been of this object.
local floor = tonumber(any_marks and call('HGET', state, 'floor') or latest)

local function is_purged(sequence, labels)
  if sequence < floor then return true end
  if not any_marks then return false end
  for batch in in_batches(labels) do
    for _, mark in ipairs(call('ZMSCORE', marks, unpack(batch))) do
      if mark and tonumber(mark) > sequence then return true end
    end
  end
  return false
end

local function replace_entry(id, entry)
  local previous = read_entry(id)
  if previous then
    if previous[CHUNKED] > 0 and previous[VERSION] ~= entry[VERSION] then
      call('UNLINK', body_key(id, previous[VERSION]))
    end
    index_tags(id, previous, -1)
    count(previous, -1)
  elseif call('HDEL', young, id) == 0 then
    call('HDEL', old, id)
  end
  call('HSET', entries, id, cmsgpack.pack(entry))
  index_tags(id, entry, 1)
  count(entry, 1)
end

-- rules/variants.py describes a variant's name.
local function is_selected_by_headers(name)
  local names, wanted = string.match(name, '^[^;]*;([^;]*);[^;]*;([^;]*);')
  return names and (wanted ~= '' or (names ~= '' and names ~= 'accept-encoding'))
end

-- A variant is worth its recent requests, and less the longer it has gone without one.
-- control/tracked.py describes the history. `just_hit` has the ids with hits that it lacks so far.
local function usefulness(id, just_hit)
  local entry = read_entry(id)
  if not entry then return -1 end
  local known, version, _, last, _, _, _, requests = pcall(struct.unpack, '<BBdffff', entry[HISTORY])
  if not known or version ~= 1 then last, requests = now, 1 end
  if string.find(just_hit, id, 1, true) then last, requests = now, requests + 1 end
  return requests / (HALVING_SECONDS + math.max(now - last, 0))
end

-- The list has the newest first, so among equals the oldest is chosen.
local function least_useful(variants, just_hit)
  local place, least = #variants, math.huge
  for index, variant in ipairs(variants) do
    local worth = usefulness(variant.id, just_hit)
    if worth <= least then place, least = index, worth end
  end
  return place
end

-- A URL holds either one object or a list of variants, so each kind displaces the other. But an
-- object without Vary is refused if it would answer the requests that select other variants.
-- A worker that knew of those has named it as one more variant, or has removed them first.
local function take_place(id, name, just_hit)
  local parent = parent_of(id)
  if not parent then
    local variants = read_variants(id) or {}
    for _, variant in ipairs(variants) do
      if is_selected_by_headers(variant.name) then return false end
    end
    for _, variant in ipairs(variants) do remove(variant.id, read_entry(variant.id)) end
    return true
  end
  if not read_variants(parent) then remove(parent, read_entry(parent)) end
  local variants = other_variants(id)
  while #variants >= variant_limit do
    local victim = table.remove(variants, least_useful(variants, just_hit))
    remove(victim.id, read_entry(victim.id))
  end
  table.insert(variants, 1, {id = id, name = name})
  write_variants(parent, variants)
  return true
end

local reply = {}
while more() do
  local id, name, just_hit, record = text(), text(), text(), text()
  local deadline, sequence, guards = text(), number(), text()
  local entry = {number(), text(), text(), number(), text(), text(), text()}
  -- A revalidated object relies on its old chunks, which a purge may have taken meanwhile.
  local whole = entry[CHUNKED] == 0 or call('HLEN', body_key(id, entry[VERSION])) == entry[CHUNKED]
  local allowed = whole and not is_purged(sequence, guards .. entry[LABELS])
  if allowed and take_place(id, name, just_hit) then
    replace_entry(id, entry)
    call('SET', object_key(id), record)
    set_timer(id, entry, deadline)
    reply[#reply + 1] = 1
  else
    reply[#reply + 1] = 0
  end
end
write_totals()
return reply
