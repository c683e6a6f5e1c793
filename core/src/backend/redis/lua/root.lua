#!lua flags=allow-oom
-- The start of the one script that runs a batch of operations on a partition's locks and trackers.
-- script.rs appends batch.lua, and supplies FORMAT and GRACE. This part compares the partition's history
-- with the client's, and starts a new epoch where writes may be missing.
--
-- KEYS[1]           the partition's root: format, epoch, clock, time of the last loss, server
-- KEYS[2n], [2n+1]  the n-th resource's hash of entries, and its queue
-- ARGV[1]           the prefix of the partition's channels
-- ARGV[2]           a header, then each resource's operations. wire.rs writes it and reads the reply.
--
-- Invariant: the clock and the epoch never fall below what any client has seen. Times are Unix microseconds.

local call, pack, unpack_from, sub, concat = redis.call, struct.pack, struct.unpack, string.sub, table.concat

local NEVER = 9007199254740992
local RESTORE_WINDOW = 60000000
local TOTALS = '>I8I4I8I4I4I8I8I8B' -- the layout of a hash's field .m
-- Redis keeps a hash of short values as a list, which it searches from the start. Once a crowd holds, twelve
-- more bytes make it a table.
local CROWD, CROWD_TOTALS = 16, '>I8I4I8I4I4I8I8I8Bxxxxxxxxxxxx'
local TERMS_AT = 25 -- where an entry's terms begin: mode, weight, own limit, own lease, and the rest
local LETTER = '>Bc8I8I8I8' -- a notice: its kind, the entry's serial, the epoch, the entry's stamp and token
local VIEW = '>I8I8I8I8I8I4I8I4I4Hc0'
local PERMIT, GUARD, SHARE, DRAIN = 0, 1, 2, 3
local DONE, MISSING, REFUSED, LIKEWISE = '\0', '\1', '\2', '\8'
local GRANTED, QUEUED, OVERWEIGHT, PAGE, ALL_DONE = 3, 4, 5, 6, 7
local TELL_GRANTED, TELL_SHARED, TELL_REVOKED, TELL_CHECK = 0, 1, 2, 3

local input, time = ARGV[2], call('TIME')
local now = time[1] * 1000000 + time[2]

local nonce, seen_epoch, seen_clock, server_age, suspect, server, at = unpack_from('>c8I8I8I8BBc0', input)
local epoch, clock, lost_at, granted, known_server = 0, 0, 0, 0, ''
local removed = '' -- the declarations removed since the loss, which must not be restored: digest and time
local root, root_changed = call('GET', KEYS[1]), false
if root then
  local format = string.byte(root)
  if format ~= FORMAT then return redis.error_reply('PENSTOCKFORMAT ' .. tostring(format)) end
  epoch, clock, lost_at, granted, known_server, removed = unpack_from('>xI8I8I8BBc0Hc0', root)
end

local replaced = server ~= '' and known_server ~= '' and server ~= known_server
if not root or replaced or seen_clock > clock or seen_epoch > epoch or (suspect == 1 and seen_epoch == epoch) then
  -- Writes may be missing, unless this is the first that anyone knows of this Redis.
  if seen_epoch ~= 0 then
    lost_at = now
  elseif root then
    lost_at = now - server_age
  end
  clock = math.max(clock + 1, seen_clock + 1, now)
  epoch, granted, known_server, root_changed = clock, 0, server, true
elseif seen_epoch ~= 0 and seen_epoch ~= epoch and lost_at == 0 then
  -- A newcomer began this epoch, and could not know that there was one before.
  lost_at, clock, root_changed = math.min(epoch, now), math.max(clock + 1, now), true
end
if known_server == '' and server ~= '' then known_server, root_changed = server, true end
local restoring = lost_at ~= 0 and now < math.max(lost_at, epoch) + RESTORE_WINDOW
if removed ~= '' and not restoring then removed, root_changed = '', true end

local since_loss = lost_at == 0 and NEVER or math.max(now - lost_at, 0)

local reply, replies = { nonce, '' }, 2
local mail -- client -> its notices
