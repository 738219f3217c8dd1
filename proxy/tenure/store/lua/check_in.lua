-- A worker confirms the notices that it has applied, renews its membership and empties its inbox.
local worker, lease, inbox_kept, overdue_after = text(), number(), number(), number()
local workers, roster = prefix .. 'workers', prefix .. 'roster'
local inbox = prefix .. 'inbox:' .. worker
while more() do call('SREM', prefix .. 'unconfirmed:' .. text(), worker) end

-- Earlier releases are not on the roster, and send no notices to a worker whose lease has run out.
local function has_earlier_release()
  for _, other in ipairs(call('ZRANGE', workers, 0, -1)) do
    if not call('ZSCORE', roster, other) then return true end
  end
  return false
end

local time = microseconds()
call('ZREMRANGEBYSCORE', workers, '-inf', integer(time - inbox_kept * 1000))
local until_then = tonumber(call('ZSCORE', workers, worker))
local lapsed = not until_then or until_then <= time
local missed_notices = not until_then or (lapsed and has_earlier_release())
call('ZADD', workers, integer(time + lease * 1000), worker)
call('ZADD', roster, integer(time), worker)

local notices = call('LRANGE', inbox, 0, -1)
if #notices > 0 then call('UNLINK', inbox) end
local overdue = integer(time - overdue_after * 1000)
return {
  integer(time),
  integer(until_then and until_then - lease * 1000 or 0),
  lapsed and 1 or 0,
  missed_notices and 1 or 0,
  notices,
  call('ZCARD', workers),
  call('ZRANGE', roster, '-inf', overdue, 'BYSCORE', 'WITHSCORES'),
}
