-- A worker confirms the notices that it has applied, renews its membership and empties its inbox.
local worker, lease = text(), number()
local workers, inbox = prefix .. 'workers', prefix .. 'inbox:' .. worker
while more() do call('SREM', prefix .. 'unconfirmed:' .. text(), worker) end

local time = microseconds()
call('ZREMRANGEBYSCORE', workers, '-inf', integer(time))
local joined = call('ZADD', workers, integer(time + lease * 1000), worker)
local notices = call('LRANGE', inbox, 0, -1)
call('UNLINK', inbox)
return {integer(time), joined, notices, call('ZCARD', workers)}
