-- Put a notice in the inbox of every other worker. Returns how many must confirm it, which are
-- those whose leases still run, and the mark that the sender's next check-in must find.
local sender, lease, id, notice, expected = text(), number(), text(), text(), number()
local unconfirmed = prefix .. 'unconfirmed:' .. id
local time = microseconds()
local workers = call('ZRANGE', prefix .. 'workers', 0, -1, 'WITHSCORES')
for index = 1, #workers, 2 do
  local worker = workers[index]
  if worker ~= sender then
    local inbox = prefix .. 'inbox:' .. worker
    call('RPUSH', inbox, notice)
    call('PEXPIRE', inbox, 10 * lease)
    if tonumber(workers[index + 1]) >= time then call('SADD', unconfirmed, worker) end
  end
end
call('PEXPIRE', unconfirmed, 10 * lease)
-- One more microsecond of lease lets the sender see whether Redis goes back to before this notice.
-- A mark that has gone back already is left as it is, or this notice would hide that.
local mark = (call('ZSCORE', prefix .. 'workers', sender) or 0) - lease * 1000
if mark >= expected then
  mark = mark + 1
  call('ZINCRBY', prefix .. 'workers', 1, sender)
end
return {call('SCARD', unconfirmed), integer(mark)}
