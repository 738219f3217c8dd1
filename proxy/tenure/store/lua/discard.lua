-- Remove one version of an object, or whatever is there if no version is given.
local id, version = text(), text()
local line = read_line(id)
-- A list of variants may have taken the object's key since it was read.
local replaced = line and line[VERSION] ~= version or not line and read_variants(id)
if version == '' or not replaced then remove(id, line) end
close_books()
