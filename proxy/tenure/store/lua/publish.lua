-- The leader shares its state, unless it has lost the lease. It may give the lease up as well.
local worker, resigning = text(), text() == '1'
if call('GET', prefix .. 'leader') ~= worker then return 0 end
if resigning then
  call('UNLINK', prefix .. 'leader')
else
  call('HSET', prefix .. 'control', 'revision', text(), 'state', text(), 'occupancy', text())
end
return 1
