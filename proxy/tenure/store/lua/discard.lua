-- Remove one version of an object, or whatever is there if no version is given.
local id, version = text(), text()
local line = read_line(id)
if version == '' or not line or line[VERSION] == version then remove(id, line) end
close_books()
