-- Put a notice in the inbox of every other live worker. Returns how many must confirm it.
local sender, lease, id, notice = text(), number(), text(), text()
local unconfirmed = prefix .. 'unconfirmed:' .. id
local live = call('ZRANGE', prefix .. 'workers', integer(microseconds()), '+inf', 'BYSCORE')
for _, worker in ipairs(live) do
  if worker ~= sender then
    local inbox = prefix .. 'inbox:' .. worker
    call('RPUSH', inbox, notice)
    call('PEXPIRE', inbox, 10 * lease)
    call('SADD', unconfirmed, worker)
  end
end
call('PEXPIRE', unconfirmed, 10 * lease)
return call('SCARD', unconfirmed)
