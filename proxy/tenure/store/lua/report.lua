-- A worker's tick: hand in its observations and take the lease if it is free.
-- Returns whether it leads, the shared state unless it has that revision, and for the leader the
-- observations of all workers.
local worker, lease, known_revision, observations = text(), text(), text(), text()
local leader, control, queue = prefix .. 'leader', prefix .. 'control', prefix .. 'observations'
local QUEUE_LIMIT = 4096

local holder = call('GET', leader)
local leads = not holder or holder == worker
local gathered = {}
if leads then
  call('SET', leader, worker, 'PX', lease)
  gathered = call('LRANGE', queue, 0, -1)
  call('UNLINK', queue)
elseif observations ~= '' and call('RPUSH', queue, observations) > QUEUE_LIMIT then
  call('LPOP', queue)
end
local shared = {}
if call('HGET', control, 'revision') ~= known_revision then
  shared = call('HMGET', control, 'revision', 'state', 'occupancy')
end
return {leads and 1 or 0, shared, gathered}
