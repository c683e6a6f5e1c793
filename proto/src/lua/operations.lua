-- The operations on one lock or tracker, by their codes. Each takes the pool and the operation's id, body and
-- first flag. It gives its outcome; or an entry, whose state at the end of the call is the outcome; or a function
-- that makes the outcome once the pool is saved.
--
-- Invariant: every operation names its entry or the version that it expects, so running one twice has the effect
-- of once.

local layout, History, Outbox, Pool, Queue = use('layout'), use('history'), use('outbox'), use('pool'), use('queue')
local Rules, Admission, admit = use('rules'), use('admission'), use('admit')
local op, DONE, MISSING, UNFIT = layout.op, layout.DONE, layout.MISSING, layout.UNFIT
local PERMIT, SHARE, DRAIN = layout.mode.PERMIT, layout.mode.SHARE, layout.mode.DRAIN

local operations = {}

-- A sweep may not have come to a lapsed entry yet, and it must not be revived.
local function live_entry(pool, id)
  local entry = Pool.entry(pool, id)
  if not entry or entry.expiry > pool.now then return entry end
  Admission.withdraw(pool, entry)
  return false
end

local function new_entry(pool, id, terms)
  local entry = layout.new_entry(id, 0, 0, History.next_tick(pool.history), terms, 1)
  entry.expiry = pool.now + Rules.lease(pool, entry) * 1000
  if entry.mode == DRAIN then pool.urgent = true end
  return entry
end

-- A waiter joins the queue again, in case that key alone was lost.
local function keep(pool, entry)
  if entry.token == 0 then
    Queue.add(pool.queue, layout.member(entry))
    if pool.pace or Rules.fits(pool, entry) then Admission.review(pool, entry) end
  end
  return entry
end

-- In a paced lock, everyone takes a turn.
local function has_rivals(pool, entry)
  if pool.pace then return true end
  if entry.mode == PERMIT then return Pool.line(pool, entry.key).waiting > 0 end
  return Pool.has_waiters(pool)
end

-- Refuses an entry, with what the first waiter of its line waits for.
local function refusal(pool, entry)
  local prefix = layout.member_prefix(entry.key)
  local first = Pool.line(pool, entry.key).waiting > 0 and Queue.first(pool.queue, prefix)
  local head, pause, obstacle = first and Pool.entry(pool, layout.id_of_member(first, prefix)) or entry, 0, ''
  if pool.pace then
    pause, obstacle = use('pace').delay_of(pool, entry.key)
    if obstacle == '' then obstacle = pool.pace.obstacle end
  end
  return layout.refused(Rules.held(pool, head), Rules.limit(pool, head), head, layout.delay(pause, obstacle))
end

-- For a waiter that may not wait: it holds once everyone whose turn it is does, or it leaves.
local function decide(pool, entry)
  entry.is_answered = true
  admit(pool)
  if entry.token ~= 0 or pool.entries[entry.id] ~= entry then return entry end
  local outcome = refusal(pool, entry)
  Admission.withdraw(pool, entry)
  return outcome
end

local function ask_again(pool, entry, may_queue)
  keep(pool, entry)
  return (may_queue or entry.token ~= 0) and entry or decide(pool, entry)
end

local function enter(pool, entry, may_queue)
  if Rules.is_unlimited(pool, entry) then return UNFIT end
  if Rules.is_overweight(pool, entry) then return layout.overweight(Rules.heaviest(pool, entry)) end
  local fits, rivals = Rules.fits(pool, entry), has_rivals(pool, entry)
  if fits and not rivals then
    Rules.grant(pool, entry)
    return entry
  end
  if not may_queue and not rivals then return refusal(pool, entry) end
  History.tick(pool.history)
  entry.is_try = not may_queue
  Pool.insert(pool, entry)
  if fits or pool.pace then Admission.review(pool, entry) end
  -- A try stands in the queue for an instant, so that one rule decides who is first.
  return may_queue and entry or decide(pool, entry)
end

-- Only newcomers' costs are judged, so that rates that change, or are not back yet, cost nobody a place.
local function is_unfit(pool, entry)
  return pool.unsupported or Rules.has_bad_cost(pool, entry)
end

operations[op.ACQUIRE] = function(pool, id, terms, may_queue)
  local old = live_entry(pool, id)
  if old then return ask_again(pool, old, may_queue) end
  local entry = new_entry(pool, id, terms)
  return is_unfit(pool, entry) and UNFIT or enter(pool, entry, may_queue)
end

-- A holder from before a loss. Until something new is granted, all such holders fitted together.
local function reclaim(pool, entry, token, waiting)
  if not Rules.held_back_until(pool, entry) then return refusal(pool, entry) end
  local has_room = Rules.has_room(pool, entry) and Rules.has_room_in_total(pool, entry)
  if pool.history.granted == 1 and not has_room then return refusal(pool, entry) end
  if waiting then Admission.withdraw(pool, waiting) end
  entry.token = token
  History.advance_to(pool.history, token)
  Pool.insert(pool, entry)
  return entry
end

-- Like ACQUIRE, with a place or a token from before a loss, or a parent under which it passes a closed gate.
operations[op.RESUME] = function(pool, id, body, may_queue)
  local stamp, token, parent_id, terms_at = layout.read_resumption(body)
  local parent = parent_id ~= '' and live_entry(pool, parent_id)
  local nested, old = parent and parent.token ~= 0, live_entry(pool, id)
  if old and (old.token ~= 0 or (token == 0 and not nested)) then return ask_again(pool, old, may_queue) end
  local entry = new_entry(pool, id, string.sub(body, terms_at))
  if stamp ~= 0 then entry.stamp = stamp end
  if token ~= 0 then return reclaim(pool, entry, token, old) end
  -- A waiter's last try that is sent again finds it gone, and must not let it in behind those who have passed it since.
  if stamp ~= 0 and not (may_queue or old) then return refusal(pool, entry) end
  if stamp == 0 and is_unfit(pool, entry) then return UNFIT end
  if not nested then return enter(pool, entry, may_queue) end
  if old then Pool.extract(pool, old) end
  Rules.grant(pool, entry)
  return entry
end

operations[op.RENEW] = function(pool, id, body)
  local entry = live_entry(pool, id)
  if not entry then return MISSING end
  local weight = entry.mode == SHARE and entry.token ~= 0 and layout.read_numbered(body)
  if weight and weight ~= entry.weight then
    Pool.extract(pool, entry)
    entry.weight = weight
    Pool.insert(pool, entry)
  end
  return keep(pool, entry)
end

operations[op.GIVE_BACK] = function(pool, id, _, is_unused)
  local entry = Pool.entry(pool, id)
  if not entry then return MISSING end
  if is_unused and entry.token ~= 0 and pool.pace then
    for _, rate in ipairs(pool.rates) do use('pace').settle(pool, entry, rate, 0) end
  end
  Admission.withdraw(pool, entry)
  return DONE
end

-- The entry, if it has the token in `body`, or that is 0.
local function entry_with_token(pool, id, body)
  local entry, token = Pool.entry(pool, id), layout.read_numbered(body)
  return entry and (token == 0 or token == entry.token) and entry
end

operations[op.REMOVE] = function(pool, id, body)
  return entry_with_token(pool, id, body) and operations[op.GIVE_BACK](pool, id) or MISSING
end

operations[op.WARN] = function(pool, id, body)
  local entry = entry_with_token(pool, id, body)
  if not entry then return MISSING end
  Outbox.tell(pool.outbox, layout.notice.REVOKED, entry.id, entry.stamp, entry.token)
  return DONE
end

local function prolong(pool, entry, ttl)
  entry.expiry = math.max(entry.expiry, pool.now + ttl)
  Pool.put(pool, entry.id, entry)
end

operations[op.DETACH] = function(pool, id, body)
  local ttl, owner = layout.read_numbered(body)
  local owned, entry = live_entry(pool, owner), live_entry(pool, id)
  if owned then
    prolong(pool, owned, ttl)
  elseif entry and entry.token ~= 0 then
    -- An earlier operation of this call may be answered with `entry`, so the owner gets a copy.
    Pool.extract(pool, entry)
    owned = layout.read_entry(owner, layout.entry(entry))
    owned.expiry = pool.now + ttl
    Pool.insert(pool, owned)
  end
  return DONE
end

-- Counts work that is running already, so no rule can refuse it. MISSING says that it was not counted before.
operations[op.ADOPT] = function(pool, id, body)
  local ttl, rest = layout.read_numbered(body)
  local owned = live_entry(pool, id)
  if owned then
    prolong(pool, owned, ttl)
    return DONE
  end
  local token, terms = layout.read_numbered(rest)
  Pool.insert(pool, layout.new_entry(id, pool.now + ttl, token, token, terms, 1))
  return MISSING
end

operations[op.READ] = function()
  return DONE
end

operations[op.INSPECT] = function(pool, _, body)
  pool.is_inspected = true
  return function()
    local has_records = pool.pace and pool.pace.record_count > 0
    if Pool.is_empty(pool) and not has_records then return layout.page(0, pool.now, {}, {}) end
    local cursor, fields = Pool.scan(pool, (layout.read_numbered(body)))
    local listed, keys = {}, {}
    for i = 1, #fields, 2 do
      local id, value = fields[i], fields[i + 1]
      if layout.is_entry_field(id) then
        local lowest = pool.limit and 0 or Pool.line(pool, layout.read_entry(id, value).key).lowest
        listed[#listed + 1] = layout.listed(id, value, lowest)
      elseif has_records then
        pool.stored[id] = value
        keys[#keys + 1] = use('pace').listed(pool, id)
      end
    end
    return layout.page(cursor, pool.now, listed, keys)
  end
end

-- Holders keep the lease that they were told until they next renew.
local function declare(pool, config)
  Rules.note_lease(pool, pool.lease or 0)
  use('pace').declare(pool, config)
end

operations[op.CONFIGURE] = function(pool, _, body)
  local expected, config = layout.read_numbered(body)
  if pool.version ~= expected then return MISSING end
  if config == '' then History.note_removal(pool.history, pool.hash) end
  declare(pool, config ~= '' and layout.numbered(History.tick(pool.history), config))
  return DONE
end

operations[op.RESTORE] = function(pool, _, config)
  local version = layout.read_numbered(config)
  if version > pool.version and History.may_restore(pool.history, pool.hash, version) then
    History.advance_to(pool.history, version)
    declare(pool, config)
  end
  return DONE
end

operations[op.RESTORE_LEASE] = function(pool, _, body)
  local lease = layout.read_numbered(body) / 1000
  if History.held_back_until(pool.history, lease) then Rules.note_lease(pool, lease) end
  return DONE
end

operations[op.INIT] = function(pool)
  return History.confirm_new(pool.history) and DONE or MISSING
end

operations[op.SETTLE] = function(pool, id, body)
  local actual, name = layout.read_numbered(body)
  local entry, rate = live_entry(pool, id), Rules.rate_named(pool, name)
  if not entry or entry.token == 0 then return MISSING end
  if not (rate and pool.pace) then return UNFIT end
  use('pace').settle(pool, entry, rate, actual)
  Admission.review(pool, entry)
  return DONE
end

-- The meter of a key, or with none, of the whole lock, which is about to change.
local function meter_for(pool, key)
  pool.changed = true
  if key == '' then return pool.pace.meter end
  Admission.review_line(pool, Pool.line(pool, key))
  return use('pace').record(pool, key).meter
end

operations[op.BACK_OFF] = function(pool, _, body)
  local pause, key = layout.read_numbered(body)
  if pool.unsupported or (pool.refuses_keys and key ~= '') then return UNFIT end
  if not pool.pace then use('pace').begin(pool) end
  local meter = meter_for(pool, key)
  meter.pause = math.max(meter.pause, pause)
  return DONE
end

operations[op.CLEAR_BACK_OFF] = function(pool, _, key)
  if pool.pace then meter_for(pool, key).pause = 0 end
  return DONE
end

return operations
