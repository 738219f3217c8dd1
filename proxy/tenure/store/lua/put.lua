-- Store objects. Returns 1 for each that was stored, and 0 if a purge or a variant prevented it.
local variant_limit = number()
local latest = current_sequence()
local any_marks = call('EXISTS', marks) == 1
-- If Redis has evicted the marks, any purge may have been of this object.
local floor = tonumber(any_marks and call('HGET', state, 'floor') or latest)

local function is_purged(sequence, labels)
  if sequence < floor then return true end
  if not any_marks then return false end
  for start = 1, #labels, LABEL_LENGTH do
    local mark = call('ZSCORE', marks, string.sub(labels, start, start + LABEL_LENGTH - 1))
    if mark and tonumber(mark) > sequence then return true end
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

-- A URL holds either one object or a list of variants, so each kind displaces the other. But an
-- object without Vary is refused if it would answer the requests that select other variants.
-- A worker that knew of those has named it as one more variant, or has removed them first.
local function take_place(id, name)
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
    local oldest = table.remove(variants)
    remove(oldest.id, read_entry(oldest.id))
  end
  table.insert(variants, 1, {id = id, name = name})
  write_variants(parent, variants)
  return true
end

local reply = {}
while more() do
  local id, name, record = text(), text(), text()
  local deadline, sequence, guards = text(), number(), text()
  local entry = {number(), text(), text(), number(), text(), text(), text()}
  -- A revalidated object relies on its old chunks, which a purge may have taken meanwhile.
  local whole = entry[CHUNKED] == 0 or call('HLEN', body_key(id, entry[VERSION])) == entry[CHUNKED]
  if whole and not is_purged(sequence, guards .. entry[LABELS]) and take_place(id, name) then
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
