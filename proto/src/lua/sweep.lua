-- What time does to a resource. No key expires: the first call after a lease may have ended clears up.
--
-- Invariant: no lease ends before the pool's `due`.

local layout, History, Pool, Admission = use('layout'), use('history'), use('pool'), use('admission')
local Rules, admit, DEFAULT_LEASE = use('rules'), use('admit'), use('settings').DEFAULT_LEASE

-- The most pages whose leases follow a step of the clock. The rest last longer than they need to.
local MAX_PAGES = 100

-- Gives the next cursor. `visit` gets each field's entry, if it has one, and the field.
local function visit_page(pool, cursor, visit)
  local next_cursor, fields = Pool.scan(pool, cursor)
  for i = 1, #fields, 2 do
    local field = fields[i]
    if pool.stored[field] == nil then pool.stored[field] = fields[i + 1] end
    visit(pool, layout.is_entry_field(field) and Pool.entry(pool, field), field)
  end
  return next_cursor
end

-- The line of the key whose record this field is, if it is one.
local function line_of_record(pool, field)
  local key = pool.pace and use('paced_layout').key_of_record(field)
  return key and Pool.line(pool, key)
end

local function inspect(pool, entry, field)
  -- Filing a key that is idle takes its record out of the hash, where format 1 had it.
  local line = line_of_record(pool, field)
  if line and line.waiting == 0 then Admission.review_line(pool, line) end
  if not entry or Admission.clear_if_hopeless(pool, entry) then return end
  if entry.expiry < pool.low then pool.low = entry.expiry end
  if not layout.is_detached(entry.id) then
    pool.longest_seen = math.max(pool.longest_seen, Rules.lease(pool, entry), (entry.expiry - pool.now) / 1000)
  end
  if entry.token == 0 then Admission.review(pool, entry) end
end

-- One step of a pass over all entries.
local function sweep(pool)
  local is_first = pool.cursor == 0
  if is_first then pool.low = layout.NEVER end
  pool.longest_seen = 0
  pool.cursor, pool.must_save = visit_page(pool, pool.cursor, inspect), true
  -- A step that has seen every entry knows that a long lease is no longer in use.
  if is_first and pool.cursor == 0 and pool.longest_seen < pool.longest and not Rules.held_back_until(pool) then
    pool.longest = pool.longest_seen > DEFAULT_LEASE and math.ceil(pool.longest_seen) or 0
  end
  admit(pool)
  if pool.cursor == 0 then pool.due = pool.low end
end

-- Leaves each lease what it had left at the last write. It is done in one call, since a lease that was renewed after
-- the step must not be moved. A detached entry may be from before the clock ran ahead, and stays.
local function follow_step_back(pool, step)
  local function move(_, entry, field)
    -- A key's timer is set anew when it is filed.
    local line = line_of_record(pool, field)
    if line then Admission.review_line(pool, line) end
    if not entry or pool.unsaved[entry.id] or layout.is_detached(entry.id) then return end
    entry.expiry = math.max(entry.expiry - step, 0)
    Pool.put(pool, entry.id, entry)
  end
  local cursor = 0
  for _ = 1, MAX_PAGES do
    cursor = visit_page(pool, cursor, move)
    if cursor == 0 then break end
  end
  pool.due, pool.cursor = 0, 0
end

-- Brings a pool up to the present, before its operations run.
return function(pool)
  local step = History.step_back_since(pool.history, pool.written_at)
  if step then follow_step_back(pool, step) end
  if pool.due <= pool.now then sweep(pool) end
end
