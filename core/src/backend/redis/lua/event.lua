#!lua
-- Adds an event to a stream unless one with its id is still kept.
--
-- KEYS[1]  the stream              KEYS[2]  the ids, scored by arrival
-- ARGV[1]  the id                  ARGV[2]  the event              ARGV[3]  how many to keep
--
-- Invariant: neither key grows much beyond ARGV[3].

local time = redis.call('TIME')
if redis.call('ZADD', KEYS[2], 'NX', string.format('%.0f', time[1] * 1000000 + time[2]), ARGV[1]) == 1 then
  redis.call('XADD', KEYS[1], 'MAXLEN', '~', ARGV[3], '*', 'event', ARGV[2])
  redis.call('ZREMRANGEBYRANK', KEYS[2], 0, -ARGV[3] - 1)
end
return 0
