#!lua
-- Adds an event to a stream unless its id is remembered. Ids outlast their events in a busy stream, because
-- workers learn of a run's end up to 75 seconds apart.
--
-- KEYS[1]  the stream              KEYS[2]  the ids, scored by arrival
-- ARGV[1]  the id                  ARGV[2]  the event              ARGV[3]  how many to keep
--
-- Invariant: the stream does not grow much beyond ARGV[3], nor the ids beyond MOST_IDS.

local REMEMBERED_FOR, MOST_IDS = 120000000, 250000
local STEP = 16 -- the most ids that one call forgets

local time = redis.call('TIME')
local now = time[1] * 1000000 + time[2]
if redis.call('ZADD', KEYS[2], 'NX', string.format('%.0f', now), ARGV[1]) == 1 then
  redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[3], '*', 'event', ARGV[2])
  local all = redis.call('ZCOUNT', KEYS[2], '-inf', '+inf')
  local old = redis.call('ZCOUNT', KEYS[2], '-inf', string.format('%.0f', now - REMEMBERED_FOR))
  local surplus = math.max(all - MOST_IDS, math.min(old, all - ARGV[3], STEP))
  if surplus > 0 then redis.call('ZREMRANGEBYRANK', KEYS[2], 0, surplus - 1) end
end
return 0
