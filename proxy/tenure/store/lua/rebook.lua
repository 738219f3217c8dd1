-- Write new histories and deadlines, unless another worker has written since they were read.
local BOOKED, CONFLICT, ABSENT, EXPIRED = 0, 1, 2, 3

local function rebook(id, version, expected, history, deadline)
  local line = read_line(id)
  if not line then
    if recall(id) ~= expected then return CONFLICT end
    remember(id, history)
    return ABSENT
  end
  if line[HISTORY] ~= expected or line[VERSION] ~= version then return CONFLICT end
  line[HISTORY] = history
  if deadline ~= '' and (tonumber(deadline) <= now or not set_timer(id, line, deadline)) then
    remove(id, line)
    return EXPIRED
  end
  if history ~= expected then call('HSET', lines, id, cmsgpack.pack(line)) end
  return BOOKED
end

local reply = {}
while more() do
  reply[#reply + 1] = rebook(text(), text(), text(), text(), text())
end
close_books()
return reply
