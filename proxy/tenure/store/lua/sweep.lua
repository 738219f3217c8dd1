-- Remove objects whose timers have ended, and report the totals that have changed.
local limit, known_beginning, is_first = text(), text(), text() == '1'
check_ledger()

local ids, packed_entries, scores = {}, {}, {}
local due = call('ZRANGE', deadlines, '-inf', ARGV[1], 'BYSCORE', 'LIMIT', 0, limit, 'WITHSCORES')
local behind = #due == 2 * limit
for index = 1, #due, 2 do
  local entry, packed = read_entry(due[index])
  if not has_time_for(entry, is_first) then
    behind = true
    break
  end
  remove(due[index], entry)
  if entry then
    local place = #ids + 1
    ids[place], packed_entries[place], scores[place] = due[index], packed, due[index + 1]
  end
end
write_totals()

local facts = call('HMGET', state, 'began', 'repair')
local publishers = {}
if facts[1] == known_beginning then
  publishers = call('SMEMBERS', changed)
else
  for _, field in ipairs(call('HKEYS', totals)) do
    if string.sub(field, 1, 1) == 'o' then publishers[#publishers + 1] = string.sub(field, 2) end
  end
end
call('UNLINK', changed)

local occupancy = {}
for index, publisher in ipairs(publishers) do
  local total = call('HMGET', totals, 'b' .. publisher, 'o' .. publisher)
  occupancy[index] = {publisher, tonumber(total[1] or 0), tonumber(total[2] or 0)}
end
return {facts[1], facts[2] and 1 or 0, {ids, packed_entries, scores}, occupancy, behind and 1 or 0}
