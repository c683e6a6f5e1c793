#!lua
-- Adds events to a stream, but for those whose id is remembered. Ids outlast their events in a busy stream, because
-- workers learn of a run's end up to 75 seconds apart.
--
-- KEYS[1]  the stream              KEYS[2]  the ids, scored by arrival
-- ARGV[1]  how many to keep        ARGV[2n], ARGV[2n+1]  the n-th id and event
--
-- Invariant: the stream does not grow much beyond ARGV[1], nor the ids beyond MAX_IDS.

local REMEMBERED_FOR, MAX_IDS = 120000000, 250000
local STEP = 16 -- the most ids that are forgotten for each new one

local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
local kept, score, added = ARGV[1], string.format('%.0f', now), 0
for i = 2, #ARGV, 2 do
  if redis.call('ZADD', KEYS[2], 'NX', score, ARGV[i]) == 1 then
    redis.call('XADD', KEYS[1], 'MAXLEN', '~', kept, '*', 'event', ARGV[i + 1])
    added = added + 1
  end
end
if added > 0 then
  local all = redis.call('ZCOUNT', KEYS[2], '-inf', '+inf')
  local old = redis.call('ZCOUNT', KEYS[2], '-inf', string.format('%.0f', now - REMEMBERED_FOR))
  local surplus = math.max(all - MAX_IDS, math.min(old, all - kept, STEP * added))
  if surplus > 0 then redis.call('ZREMRANGEBYRANK', KEYS[2], 0, surplus - 1) end
end
return 0
