-- Remove one version of an object, or whatever is there if no version is given.
local id, version = text(), text()
local entry = read_entry(id)
-- A list of variants may have taken the object's key since it was read.
local replaced = entry and entry[VERSION] ~= version or not entry and read_variants(id)
if version == '' or not replaced then remove(id, entry) end
write_totals()
