-- Take, renew and release the locks that let one worker in the fleet fetch a URL.
-- Returns the shard's sequence number, then 1 for each lock that this worker holds.
local worker, lifetime, linger = text(), text(), text()
local released = '-' .. worker
local reply = {current_sequence()}
while more() do
  local action, key = text(), prefix .. 'c:' .. text()
  local holder = call('GET', key)
  local ours = not holder or holder == worker or holder == released
  if ours and action == 'take' then
    call('SET', key, worker, 'PX', lifetime)
  elseif holder == worker then
    -- A released lock lingers, so that a worker whose lookup has just missed looks again first.
    call('SET', key, released, 'PX', linger)
  end
  reply[#reply + 1] = ours and 1 or 0
end
return reply
