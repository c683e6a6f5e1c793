-- Commands with any number of arguments. Lua's `unpack` fails near 8,000.

local call, min = redis.call, math.min
local MAX_ARGUMENTS = 2000 -- even, so that pairs stay together

return function(command, key, arguments)
  local count = #arguments
  for first = 1, count, MAX_ARGUMENTS do
    call(command, key, unpack(arguments, first, min(count, first + MAX_ARGUMENTS - 1)))
  end
end
