-- Take one step in removing objects that the ledger omits. Returns 1 while there is more to do.
check_ledger()
local cursor = call('HGET', state, 'repair')
if not cursor then return 0 end

local batch = call('SCAN', cursor, 'MATCH', prefix .. '[ob]:*', 'COUNT', text())
for _, key in ipairs(batch[2]) do
  local kind, name = string.sub(key, #prefix + 1, #prefix + 1), string.sub(key, #prefix + 3)
  if kind == 'b' then
    local id = string.sub(name, 1, -9)
    local entry = read_entry(id)
    if not entry or id .. entry[VERSION] ~= name then call('UNLINK', key) end
  elseif call('HEXISTS', entries, name) == 0 and not read_variants(name) then
    remove(name, nil)
  end
end
if batch[1] == '0' then
  call('HDEL', state, 'repair')
  return 0
end
call('HSET', state, 'repair', batch[1])
return 1
