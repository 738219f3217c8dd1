-- Return the entries whose timers end soonest after a given deadline.
local ids = call('ZRANGE', deadlines, text(), '+inf', 'BYSCORE', 'LIMIT', 0, text())
if #ids == 0 then return {{}, {}, {}} end
return {ids, call('HMGET', entries, unpack(ids)), call('ZMSCORE', deadlines, unpack(ids))}
