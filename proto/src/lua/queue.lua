-- A resource's sorted set, whose members all score 0 and so sort by their bytes. Changes are gathered and written
-- together.
--
-- Invariant: the set is never emptied before the call has last touched it. Redis deletes an empty key, and while
-- its slot is moving, a call that touches it again is stopped halfway.

local call, bulk, LAST = redis.call, use('bulk'), use('layout').AFTER_MEMBERS

local Queue = {}

function Queue.open(key)
  return { key = key, pending = {}, has_joiners = false } -- pending: member -> true to add, false to remove
end

function Queue.add(queue, member)
  queue.pending[member], queue.has_joiners = true, true
end

function Queue.remove(queue, member)
  queue.pending[member] = false
end

local function write(queue, may_empty)
  local joining, leaving = {}, {}
  for member, joins in pairs(queue.pending) do
    if joins then
      joining[#joining + 1] = '0'
      joining[#joining + 1] = member
    else
      leaving[#leaving + 1] = member
    end
  end
  queue.has_joiners = false
  if #joining == 0 and not may_empty then return end
  bulk('ZADD', queue.key, joining)
  bulk('ZREM', queue.key, leaving)
  queue.pending = {}
end

function Queue.save(queue)
  if next(queue.pending) then write(queue, true) end
end

-- Up to `most` members of the set at `key` with this prefix, in order, and after `after` if that is given.
function Queue.stored(key, prefix, most, after)
  return call('ZRANGEBYLEX', key, after and '(' .. after or '[' .. prefix, '(' .. prefix .. LAST, 'LIMIT', '0', most)
end

-- The same, as this call has changed them. None only at the end. Also says whether they are the last.
function Queue.page(queue, prefix, most, after)
  if queue.has_joiners then write(queue, false) end
  while true do
    local found, members = Queue.stored(queue.key, prefix, most, after), {}
    for i = 1, #found do
      if queue.pending[found[i]] == nil then members[#members + 1] = found[i] end
    end
    -- One that stays keeps the set from emptying, so those that left need not be skipped again.
    if after and #members > 0 then write(queue, true) end
    if #members > 0 or #found < most then return members, #found < most end
    after, most = found[#found], 64
  end
end

function Queue.first(queue, prefix)
  return Queue.page(queue, prefix, 2)[1]
end

-- Whether any stored member sorts from here on.
function Queue.has_from(queue, prefix)
  return call('ZRANGEBYLEX', queue.key, '[' .. prefix, '+', 'LIMIT', '0', '1')[1] ~= nil
end

-- Where a member stands among those with its prefix, once the queue is saved. The first has place 1.
function Queue.place(queue, prefix, member)
  return call('ZLEXCOUNT', queue.key, '[' .. prefix, '[' .. member)
end

return Queue
