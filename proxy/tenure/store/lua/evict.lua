-- Remove objects, but not one whose deadline has moved since it was chosen.
local reply = {}
while more() do
  local id, deadline = text(), number()
  local unchanged = tonumber(call('ZSCORE', deadlines, id) or -1) == deadline
  if unchanged then remove(id, read_entry(id)) end
  reply[#reply + 1] = unchanged and 1 or 0
end
write_totals()
return reply
