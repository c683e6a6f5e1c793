-- The fast path's dealings with the queue of those who have no key, for one resource's share of a call.
--
-- Invariant: nothing is written or told before `close`.

local layout, Outbox, Queue = use('layout'), use('outbox'), use('queue')
local call, unpack, DONE, GRANTED = redis.call, unpack, layout.DONE, layout.notice.GRANTED
local read_numbers, read_member, id_of_member = layout.read_numbers, layout.read_member, layout.id_of_member
local PREFIX, DEFAULT_LEASE = layout.member_prefix(''), use('settings').DEFAULT_LEASE

-- Scratch lists, as in fast_path.lua. The last three are about the heads of the queue.
local outcomes, joining, ids, stamps, tokens = {}, {}, {}, {}, {}

local FastQueue = {}

-- `limit` is the one in force, and `lease` the declared one, if any.
function FastQueue.open(limit, lease)
  return {
    limit = limit, lease = lease, releases = 0, joins = 0,
    -- Of those who join: the first rank, and the highest held weight at which any of them could be granted.
    first_rank = layout.NEVER, most_beside = -1,
    members = false, admitted = 0, -- the first of the queue, and how many of them get room
  }
end

function FastQueue.note_release(queueing)
  queueing.releases = queueing.releases + 1
  outcomes[queueing.releases + queueing.joins] = DONE
end

function FastQueue.join(queueing, id, rank, stamp, most_beside, lease)
  local joins = queueing.joins + 1
  joining[2 * joins - 1], joining[2 * joins] = '0', layout.member_of('', rank, stamp, id)
  queueing.joins, outcomes[queueing.releases + joins] = joins, layout.queued(stamp, lease, 0)
  if rank < queueing.first_rank then queueing.first_rank = rank end
  if most_beside > queueing.most_beside then queueing.most_beside = most_beside end
end

-- Puts the waiters that get room beside `held` into `sets`, after `set_count`, with tokens from `token` on. Gives the
-- weight then held and their first expiry; or nil if it takes the full rules to say.
function FastQueue.admit(queueing, history, request, held, waiting, longest, token, sets, set_count)
  local room, soonest = queueing.limit, layout.NEVER
  if queueing.releases == 0 then return held > queueing.most_beside and held or nil, soonest end
  -- One for each that left, and the one that stops us.
  local most = queueing.releases + 1
  local members = Queue.stored(request.queue, PREFIX, most)
  local count = #members
  if count ~= (most < waiting and most or waiting) then return nil end
  for i = 1, count do ids[i] = id_of_member(members[i], PREFIX) end
  local values = call('HMGET', request.hash, unpack(ids, 1, count))
  queueing.members = members
  for i = 1, count do
    local value = values[i]
    if not value then return nil end
    local expiry, old_token, stamp, _, weight, own_limit, own_lease, rank = read_numbers(value)
    local _, listed_stamp = read_member(members[i], PREFIX)
    -- The queue may have outlived the hash, and have this waiter twice.
    if stamp ~= listed_stamp then return nil end
    if old_token ~= 0 or expiry <= history.now or weight > room or rank > queueing.first_rank then return nil end
    if not queueing.lease and (own_limit == 0 or (own_lease > longest and own_lease > DEFAULT_LEASE)) then return nil end
    if held + weight > room then return held, soonest end
    sets[set_count + 1], sets[set_count + 2] = ids[i], layout.entry_on_terms(expiry, token, stamp, layout.terms_of(value))
    queueing.admitted, stamps[i], tokens[i] = i, stamp, token
    held, token, set_count = held + weight, token + 1, set_count + 2
    if expiry < soonest then soonest = expiry end
  end
  return count == waiting and held > queueing.most_beside and held or nil, soonest
end

-- Writes the queue, tells the new holders, and gives the outcomes and the view. `waiting` is as it will be.
function FastQueue.close(queueing, history, request, due, longest, held, waiting, keyed_held)
  local joins, admitted = queueing.joins, queueing.admitted
  if joins > 0 then call('ZADD', request.queue, unpack(joining, 1, 2 * joins)) end
  if admitted > 0 then
    call('ZREM', request.queue, unpack(queueing.members, 1, admitted))
    local outbox = Outbox.of(request, history)
    for i = 1, admitted do Outbox.tell(outbox, GRANTED, ids[i], stamps[i], tokens[i]) end
  end
  local count = queueing.releases + joins + 1
  outcomes[count] = layout.view(history, due, 0, longest, held, waiting, keyed_held, 0, 0, request.values[2], '')
  return table.concat(outcomes, '', 1, count)
end

return FastQueue
