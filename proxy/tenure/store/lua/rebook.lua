-- Write new histories and deadlines, unless another worker has written since they were read.
local BOOKED, CONFLICT, ABSENT, EXPIRED = 0, 1, 2, 3

local function rebook(id, version, expected, history, deadline)
  local entry = read_entry(id)
  if not entry then
    if recall(id) ~= expected then return CONFLICT end
    remember(id, history)
    return ABSENT
  end
  if entry[HISTORY] ~= expected or entry[VERSION] ~= version then return CONFLICT end
  entry[HISTORY] = history
  if deadline ~= '' and (tonumber(deadline) <= now or not set_timer(id, entry, deadline)) then
    remove(id, entry)
    return EXPIRED
  end
  if history ~= expected then call('HSET', entries, id, cmsgpack.pack(entry)) end
  return BOOKED
end

local reply = {}
while more() do
  reply[#reply + 1] = rebook(text(), text(), text(), text(), text())
end
close_books()
return reply
