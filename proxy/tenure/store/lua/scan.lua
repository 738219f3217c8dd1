-- The next batch of entries. Those whose objects Redis has lost are struck out on the way.
local batch = call('HSCAN', entries, text(), 'COUNT', text())
local described = text() == '1'
local reply, lost = {}, 0
for index = 1, #batch[2], 2 do
  local id = batch[2][index]
  local entry = read_entry(id)
  if entry and is_whole(id, entry) then
    if described then describe(reply, id, entry) end
  elseif entry and tonumber(call('ZSCORE', deadlines, id) or 0) > now + 1 then
    -- Closer to its deadline it may simply have expired, which is for the sweep to count.
    remove(id, entry)
    lost = lost + 1
  end
end
close_books()
return {batch[1], lost, reply}
