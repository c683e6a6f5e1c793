-- Redis has no `require`. mod.rs makes each file a function in `modules`, and `use` runs it once, when it is first
-- wanted. That is never before the first call: while a function library loads, `redis.call` and `struct` are not there.

local modules, built = {}, {}

-- Whether what is built outlasts the call: so in a function library, and not in a script.
local is_kept = false

local function use(name)
  local module = built[name]
  if not module then
    module = modules[name]()
    built[name] = module
  end
  return module
end
