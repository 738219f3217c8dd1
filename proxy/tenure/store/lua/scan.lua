-- The next batch of lines. Those whose objects Redis has lost are struck out on the way.
local batch = call('HSCAN', lines, text(), 'COUNT', text())
local described = text() == '1'
local reply, lost = {}, 0
for index = 1, #batch[2], 2 do
  local id = batch[2][index]
  local line = read_line(id)
  if line and is_whole(id, line) then
    if described then describe(reply, id, line) end
  elseif line and tonumber(call('ZSCORE', deadlines, id) or 0) > now + 1 then
    -- Closer to its deadline it may simply have expired, which is for the sweep to count.
    remove(id, line)
    lost = lost + 1
  end
end
close_books()
return {batch[1], #batch[2] / 2, lost, reply}
