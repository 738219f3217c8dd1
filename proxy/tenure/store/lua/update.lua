-- Write new histories and deadlines, unless another worker has written since they were read.
local UPDATED, CONFLICT, ABSENT, EXPIRED = 0, 1, 2, 3

local function update(id, version, expected, history, deadline)
  local entry = read_entry(id)
  if not entry then
    if read_history(id) ~= expected then return CONFLICT end
    write_history(id, history)
    return ABSENT
  end
  if entry[HISTORY] ~= expected or entry[VERSION] ~= version then return CONFLICT end
  entry[HISTORY] = history
  if deadline ~= '' and (tonumber(deadline) <= now or not set_timer(id, entry, deadline)) then
    remove(id, entry)
    return EXPIRED
  end
  if history ~= expected then call('HSET', entries, id, cmsgpack.pack(entry)) end
  return UPDATED
end

local reply = {}
while more() do
  reply[#reply + 1] = update(text(), text(), text(), text(), text())
end
write_totals()
return reply
