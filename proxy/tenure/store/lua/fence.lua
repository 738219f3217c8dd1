-- Note which server holds this shard, and raise the fence if purges may have been lost: when the
-- caller says so, when another server held it before, or when the sequence has gone backwards.
-- Returns whether it was raised, and then the sequence, the beginning and the fence.
local server, forced, highest_seen = text(), text() == '1', number()
local sequence = tonumber(current_sequence())
local before = call('HGET', state, 'server')
local raised = forced or (before and before ~= server) or sequence < highest_seen
if raised then
  -- The clock puts the new sequence number above those that were given out and then lost.
  sequence = integer(math.max(sequence + 1, highest_seen + 1, microseconds()))
  call('HSET', state, 'sequence', sequence, 'floor', sequence, 'fence', sequence)
end
if before ~= server then call('HSET', state, 'server', server) end
return {raised and 1 or 0, call('HMGET', state, 'sequence', 'began', 'fence')}
