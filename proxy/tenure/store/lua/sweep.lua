-- Strike out objects whose timers have ended, and report the totals that have changed.
local limit, known_beginning = text(), text()
check_books()

local expired = {}
for _, id in ipairs(call('ZRANGE', deadlines, '-inf', ARGV[1], 'BYSCORE', 'LIMIT', 0, limit)) do
  local line = read_line(id)
  remove(id, line)
  if line then describe(expired, id, line) end
end
close_books()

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
return {facts[1], facts[2] and 1 or 0, expired, occupancy}
