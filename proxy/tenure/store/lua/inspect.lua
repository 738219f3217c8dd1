-- Return for each id the first bytes of its record, and the milliseconds left of its timer.
local last = number() - 1
local reply = {}
while more() do
  local key = object_key(text())
  local stamp = redis.pcall('GETRANGE', key, 0, last)
  reply[#reply + 1] = {type(stamp) == 'string' and stamp or '', call('PTTL', key)}
end
return reply
