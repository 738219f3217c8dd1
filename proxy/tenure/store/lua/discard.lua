-- Remove one version of an object, or whatever is there if no version is given.
local id, version = text(), text()
local entry = read_entry(id)
if version == '' or not entry or entry[VERSION] == version then remove(id, entry) end
close_books()
