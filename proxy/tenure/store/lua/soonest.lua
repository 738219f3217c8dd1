-- The entries whose timers end soonest after a given deadline.
local reply = {}
for _, id in ipairs(call('ZRANGE', deadlines, text(), '+inf', 'BYSCORE', 'LIMIT', 0, text())) do
  local entry = read_entry(id)
  if entry then describe(reply, id, entry) end
end
return reply
