-- Add a chunk to a body that no object names yet. If its writer dies, the TTL clears it away.
local key = prefix .. 'b:' .. text()
call('HSET', key, text(), text())
call('PEXPIRE', key, text())
