-- For each id: its entry if it is stored, or else whatever history it has.
local reply = {}
while more() do
  local id = text()
  local entry = read_entry(id)
  if entry then
    describe(reply, id, entry)
  else
    local length = #reply
    reply[length + 1], reply[length + 2] = id, recall(id)
    for field = 3, 7 do reply[length + field] = '' end
  end
end
return reply
