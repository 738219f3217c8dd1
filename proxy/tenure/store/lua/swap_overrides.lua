-- Replace the overrides, unless another worker has changed them since they were read.
local key, expected = prefix .. 'overrides', text()
if (call('HGET', key, 'revision') or '') ~= expected then return 0 end
call('HSET', key, 'revision', text(), 'book', text())
return 1
