-- Admission for a paced lock, whose keys compete for a total or a rate. memory/pace.rs is the same.
--
-- Each key with a waiter is filed in the queue under one of two indexes, so that a grant costs the same however many
-- keys wait: as READY, in the order of its turn, if only the whole lock can keep its head waiting; or as SLEEPING, by
-- the time at which its own rates and back-off let it go. A key that is full is in neither: a release files it.
-- A key that has only a meter left is RESTING, by the time at which its back-off ends, or it can be forgotten.
--
-- Invariant: all of a lock's conditions are checked in one step with the grant, and only the first ready key is tried.

local layout, History, Meter, Pace, Pool = use('paced_layout'), use('history'), use('meter'), use('pace'), use('pool')
local Queue, Rules, Admission = use('queue'), use('rules'), use('admission')
local READY, SLEEPING, RESTING = layout.index.READY, layout.index.SLEEPING, layout.index.RESTING
local obstacle = layout.obstacle

-- How long a meter keeps an entry waiting, and why.
local function metered_wait(meter, entry)
  local wait, rate = Meter.wait(meter, layout.costs(entry))
  if meter.pause > 0 then return math.max(wait, meter.pause), obstacle.BACK_OFF end
  meter.binding = rate or ''
  return wait, rate and (Meter.is_wasteful(meter) and obstacle.BURST or obstacle.RATE) .. rate
end

local function head_of(pool, line)
  local prefix = layout.member_prefix(line.key)
  while line.waiting > 0 and Pool.has_budget(pool) do
    local member = Admission.next_members(pool, line, prefix, 2)[1]
    local head = member and Admission.waiter_at(pool, member, layout.id_of_member(member, prefix))
    if head or not member then return head end
  end
end

-- With no total, keys take turns by priority and arrival. With one: by priority, then the key that holds least, then
-- the key served longest ago, which for a key that was idle is when it came. A chosen head goes before all of these.
local function turn_of(pool, line, record, head)
  if not pool.total then return layout.ready(head.rank, 0, head.stamp, line.key) end
  if record.chosen == head.id then return layout.ready(head.rank, 0, 0, line.key) end
  return layout.ready(head.rank, line.held, record.served > 0 and record.served or head.stamp, line.key)
end

-- Files a key as it now stands, and gives its head.
local function file(pool, line)
  local record, head, member = Pace.record(pool, line.key), head_of(pool, line), ''
  record.meter.binding = ''
  if head and Rules.has_room(pool, head) then
    record.served = line.served or record.served
    if record.chosen ~= head.id then record.chosen = '' end
    local wait, why = metered_wait(record.meter, head)
    if why then pool.pace.has_new_sleeper = true end
    member = why and layout.timer(SLEEPING, pool.now + wait, layout.client_of(head.id), why, line.key)
      or turn_of(pool, line, record, head)
  else
    record.served, record.chosen = 0, ''
    local empty_in = record.meter.pause > 0 and record.meter.pause or Meter.empty_in(record.meter)
    if empty_in > 0 then member = layout.timer(RESTING, pool.now + empty_in, '', '', line.key) end
  end
  line.served = nil
  Pace.file_as(pool, record, member)
  return head
end

-- Takes a member out of an index, whether or not its key's record knows of it, and has the key filed afresh.
local function unfile(pool, member, key)
  local record = Pace.record(pool, key)
  if record.filed == member then record.filed = '' end
  Queue.remove(pool.queue, member)
  Admission.review_line(pool, Pool.line(pool, key))
  pool.budget = pool.budget - 1
end

local function ring_timers(pool, index)
  while Pool.has_budget(pool) do
    local members = Queue.page(pool.queue, index, 8)
    for _, member in ipairs(members) do
      local at, _, _, key = layout.read_timer(member)
      if at > pool.now then return end
      unfile(pool, member, key)
    end
    if #members < 8 then return end
  end
end

-- They rest for a rate that was removed, and would keep the lock paced.
local function forget_idle_keys(pool)
  for _, member in ipairs((Queue.page(pool.queue, layout.index.IDLE, Pool.STEP))) do
    Admission.review_line(pool, Pool.line(pool, layout.key_of_idle(member)))
    pool.budget = pool.budget - 1
  end
end

-- What in the whole lock keeps a ready head waiting, and for how long if time will end that.
local function hindrance(pool, head)
  if not Rules.fits(pool, head) then return pool.suspended and obstacle.SUSPENDED or obstacle.RECOVERING end
  local meter = pool.pace.meter
  if meter.pause == 0 and not Rules.has_room_in_total(pool, head) then return obstacle.TOTAL end
  local wait, why = metered_wait(meter, head)
  return why, wait
end

-- Grants the first ready key's head if it can, and says whether to go on.
local function take_turn(pool)
  pool.pace.meter.binding = ''
  local member = Pool.has_budget(pool) and Queue.first(pool.queue, READY)
  if not member then return false end
  local line = Pool.line(pool, layout.key_of_ready(member))
  local head, record, pace = file(pool, line), Pace.record(pool, line.key), pool.pace
  if record.filed ~= member then
    unfile(pool, member, line.key)
    return true
  end
  local why, wait = hindrance(pool, head)
  if why then
    pace.obstacle = why
    if wait then pace.wake, pace.turn = pool.now + wait, layout.client_of(head.id) end
    -- There is room that it cannot use yet. Releases would put other keys before it, and it might never have enough.
    local passes_room = pool.total and Pool.held(pool) < pool.total and Rules.fits(pool, head) and pace.meter.pause == 0
    if passes_room and record.chosen == '' then
      record.chosen = head.id
      file(pool, line)
    end
    return false
  end
  Pace.charge(pool, head)
  Admission.hand_over(pool, head)
  line.served = pool.total and History.tick(pool.history)
  Admission.review_line(pool, line)
  return true
end

-- Notes the first timer of an index, if that is the soonest.
local function wake_for(pool, index)
  local pace, member = pool.pace, Queue.first(pool.queue, index)
  if not member then return end
  local at, client = layout.read_timer(member)
  if at < pace.wake then pace.wake, pace.turn = at, client end
end

return function(pool)
  local pace = pool.pace
  pace.wake, pace.turn, pace.obstacle = layout.NEVER, '', ''
  -- With no rate for each key, only a key's back-off sets a timer, and one look mostly shows that there is none.
  local has_timers = pace.record_count > 0 and (pace.key_rates[1] or Queue.has_from(pool.queue, SLEEPING))
  if has_timers then
    ring_timers(pool, SLEEPING)
    ring_timers(pool, RESTING)
    if not pace.key_rates[1] then forget_idle_keys(pool) end
  end
  repeat Admission.each_to_review(pool, file) until not take_turn(pool)
  if pool.budget <= 0 then
    pace.wake = pool.now
  elseif Pool.has_waiters(pool) then
    if has_timers or pace.has_new_sleeper then wake_for(pool, SLEEPING) end
  else
    -- Nobody waits, but whoever reads the status comes back then, and so clears up.
    if has_timers or next(pace.records) then wake_for(pool, RESTING) end
    if pace.meter.pause > 0 then pace.wake = math.min(pace.wake, pool.now + pace.meter.pause) end
  end
end
