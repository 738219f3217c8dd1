-- Return the next batch of entries, and remove those whose objects Redis has lost.
local batch = call('HSCAN', entries, text(), 'COUNT', text())
local described = text() == '1'
local MOST_ARGUMENTS = 2000
local ids, packed, lost = {}, {}, 0

-- One EXISTS for all the keys settles the usual case, in which nothing is missing.
local function all_whole()
  local keys = {}
  for index = 1, #batch[2], 2 do
    local entry = unpack_entry(batch[2][index + 1])
    if not entry then return false end
    add_keys(keys, batch[2][index], entry)
  end
  return #keys == 0 or (#keys <= MOST_ARGUMENTS and call('EXISTS', unpack(keys)) == #keys)
end

local function survives(id)
  local entry = read_entry(id)
  if not entry then return false end
  local keys = add_keys({}, id, entry)
  if call('EXISTS', unpack(keys)) == #keys then return true end
  -- Near its deadline the object may simply have expired, and the sweep counts those.
  if tonumber(call('ZSCORE', deadlines, id) or 0) > now + 1 then
    remove(id, entry)
    lost = lost + 1
  end
  return false
end

local whole = all_whole()
for index = 1, #batch[2], 2 do
  if (whole or survives(batch[2][index])) and described then
    ids[#ids + 1], packed[#packed + 1] = batch[2][index], batch[2][index + 1]
  end
end
local scores = {}
for from = 1, #ids, MOST_ARGUMENTS do
  local to = math.min(from + MOST_ARGUMENTS - 1, #ids)
  for index, score in ipairs(call('ZMSCORE', deadlines, unpack(ids, from, to))) do
    scores[from + index - 1] = score
  end
end
write_totals()
return {batch[1], #batch[2] / 2, lost, {ids, packed, scores}}
