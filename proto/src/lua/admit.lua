-- Grants whoever now may hold.

local Admission = use('admission')

return function(pool)
  if pool.pace then use('turns')(pool) else Admission.in_order(pool) end
end
