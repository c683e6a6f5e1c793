-- Moves waiters to holders. Operations only note which lines to review, so that a batch of releases reads the head
-- of the queue once.
--
-- Invariant: a line is served from its head, and a head that does not fit is not overtaken.

local layout, History, Outbox, Pool = use('layout'), use('history'), use('outbox'), use('pool')
local Queue, Rules = use('queue'), use('rules')
local PERMIT, SHARE, notice = layout.mode.PERMIT, layout.mode.SHARE, layout.notice

local LONGEST_PAGE = 64

local Admission = {}

-- A paced lock also has to unfile a line whose last waiter has gone.
local function review_line(pool, line)
  line.freed = line.freed + 1
  if line.to_review or (line.waiting == 0 and not pool.pace) then return end
  line.to_review = true
  pool.reviews[#pool.reviews + 1] = line
end
Admission.review_line = review_line

-- Notes that this entry's coming or going may let a waiter in. Work that waited goes before the next drain.
function Admission.review(pool, entry)
  if not (Pool.has_waiters(pool) or pool.pace) then return end
  if entry.mode == PERMIT then
    if pool.refuses_keys and entry.key ~= '' then review_line(pool, pool.plain) end
    return review_line(pool, Pool.line(pool, entry.key))
  end
  review_line(pool, pool.plain)
  review_line(pool, Pool.line(pool, Rules.DRAINS))
end

function Admission.withdraw(pool, entry)
  Pool.remove(pool, entry)
  if pool.total and entry.token ~= 0 then Pool.line(pool, entry.key).served = History.tick(pool.history) end
  Admission.review(pool, entry)
end

-- An entry that this call answers needs no notice.
local function tell(pool, entry, kind)
  if not entry.is_answered then Outbox.tell(pool.outbox, kind, entry.id, entry.stamp, entry.token) end
end

-- Takes out an entry that has lapsed or can never fit, and says whether it was one.
function Admission.clear_if_hopeless(pool, entry)
  if entry.expiry > pool.now and not (Rules.is_overweight(pool, entry) or Rules.is_unlimited(pool, entry)) then
    return false
  end
  Admission.withdraw(pool, entry)
  if entry.token == 0 then tell(pool, entry, notice.CHECK) end
  return true
end

function Admission.hand_over(pool, entry)
  Pool.extract(pool, entry)
  Rules.grant(pool, entry)
  pool.budget = pool.budget - 1
  -- A grant that replicas must confirm counts only once its client has asked for that.
  tell(pool, entry, pool.min_replicas > 0 and notice.CHECK or entry.mode == SHARE and notice.SHARED or notice.GRANTED)
end

-- The waiter that a member of the queue stands for; or nil, with the member cleared away.
function Admission.waiter_at(pool, member, id)
  local entry = Pool.entry(pool, id)
  local is_waiter = entry and entry.token == 0
  if is_waiter and not Admission.clear_if_hopeless(pool, entry) then return entry end
  -- Also if the hash was lost, and the queue was not.
  Queue.remove(pool.queue, member)
  pool.budget = pool.budget - 1
end

-- The next members of a line's queue. None if it has lost some, since those may be first: their renewals put them back.
function Admission.next_members(pool, line, prefix, most, after)
  local members, are_last = Queue.page(pool.queue, prefix, most, after)
  return are_last and #members < line.waiting and {} or members
end

local function admit(pool, line)
  local prefix = layout.member_prefix(line.key)
  -- One for each that left, and the one that stops us.
  local most, after = math.min(line.freed + 1, LONGEST_PAGE), nil
  line.freed = 0
  while line.waiting > 0 do
    local members, ids = Admission.next_members(pool, line, prefix, most, after), {}
    if #members == 0 then return end
    for i = 1, #members do ids[i] = layout.id_of_member(members[i], prefix) end
    Pool.fetch(pool, ids)
    for i = 1, #members do
      if not Pool.has_budget(pool) then return end
      local head = Admission.waiter_at(pool, members[i], ids[i])
      if head and not Rules.fits(pool, head) then return end
      if head then Admission.hand_over(pool, head) end
    end
    most, after = LONGEST_PAGE, members[#members]
  end
end

-- Clearing a waiter away may add more lines to review.
function Admission.each_to_review(pool, visit)
  while pool.reviews[1] do
    local lines = pool.reviews
    pool.reviews = {}
    for _, line in ipairs(lines) do
      line.to_review = false
      visit(pool, line)
    end
  end
end

-- Grants whoever fits, where lines do not compete.
function Admission.in_order(pool)
  Admission.each_to_review(pool, admit)
end

return Admission
