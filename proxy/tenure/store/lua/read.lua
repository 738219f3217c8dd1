-- For each id: its line if it is stored, or else whatever history it has.
local reply = {}
while more() do
  local id = text()
  local line = read_line(id)
  if line then
    describe(reply, id, line)
  else
    local length = #reply
    reply[length + 1], reply[length + 2] = id, recall(id)
    for field = 3, 7 do reply[length + field] = '' end
  end
end
return reply
