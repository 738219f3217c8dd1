-- Every script starts with this file, which gives it its key prefix and reads its arguments.
local call = redis.call
local prefix = KEYS[1]
local position = 0

local function text()
  position = position + 1
  return ARGV[position]
end

local function number()
  return tonumber(text())
end

local function more()
  return position < #ARGV
end

-- Lua would write a large number with an exponent, which Redis does not take for an integer.
local function integer(value)
  return string.format('%.0f', value)
end

local function microseconds()
  local time = call('TIME')
  return time[1] * 1000000 + time[2]
end
