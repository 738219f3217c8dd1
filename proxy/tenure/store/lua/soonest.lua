-- The lines whose timers end soonest after a given deadline.
local reply = {}
for _, id in ipairs(call('ZRANGE', deadlines, text(), '+inf', 'BYSCORE', 'LIMIT', 0, text())) do
  local line = read_line(id)
  if line then describe(reply, id, line) end
end
return reply
