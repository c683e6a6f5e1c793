-- Rewrites format 1 as format 2. A partition's root goes first, which shuts the clients of format 1 out. Each lock or
-- tracker follows in the call that first uses it.
--
-- Invariant: each step is one call, so an interruption leaves nothing half done.

local layout, server, bulk = use('paced_layout'), use('server'), use('bulk')
local call, pack, unpack_from, sub = redis.call, struct.pack, struct.unpack, string.sub

local Migration = {}

-- The new root, which is stored; or nil and the refusal.
function Migration.root(key, old, channels, is_forced)
  if string.byte(old) ~= 1 then return nil, 'PENSTOCKFORMAT ' .. (string.byte(old) or 0) end
  -- Each client of format 1 listens here, and ignores an empty message.
  local listeners = server.publish(string.gsub(channels, ':v%d+:', ':v1:', 1) .. 'all', '')
  if listeners ~= 0 and not is_forced then return nil, 'PENSTOCKOLD ' .. (listeners or 'some') end
  local _, epoch, clock, lost_at, granted, run_id, removed = unpack_from('>BI8I8I8BBc0Hc0', old)
  local root = layout.root({
    epoch = epoch, clock = clock, lost_at = lost_at, found_at = 0, granted = granted, server = run_id, removed = removed,
  })
  call('SET', key, root)
  return root
end

local KIND_AT, LOCK, FIXED_LENGTH, OWNER = 9, 1, 21, '>Hc0Hc0I8I8'
-- A paced lock's declaration stood behind a mask: a suspended one with this owner, of generation 1 if it hid none.
local MASK_OWNER = '(none: it has a total, rates or a back-off, and needs a newer Penstock)'

local function with_flags(config, flags, rest)
  return sub(config, 1, FIXED_LENGTH - 1) .. string.char(flags) .. rest
end

-- The declaration or false, and whether the lock is paced.
local function migrate_config(config)
  local flags, at, owner, generation, _ = string.byte(config, FIXED_LENGTH), FIXED_LENGTH + 1, nil, nil, nil
  if flags == layout.OWNED then owner, _, _, generation, at = unpack_from(OWNER, config, at) end
  if owner ~= MASK_OWNER then
    return with_flags(config, flags + (at <= #config and layout.HAS_FEATURES or 0), sub(config, FIXED_LENGTH + 1)), false
  end
  if generation == 1 then return false, true end
  -- The mask alone was put back after a loss. It stays suspended until it is declared again.
  if at > #config then return with_flags(config, 0, ''), true end
  return migrate_config((unpack_from('>Hc0', config, at))), true
end

local function migrate_meter(old, rates)
  if old == '' then return old end
  local stored, at, pause, next_at = {}, unpack_from('>I8I8', old)
  while next_at <= #old do
    local name, level
    name, level, next_at = unpack_from('>Hc0d', old, next_at)
    stored[name] = level
  end
  local meter = { pause = pause, wasted = 0, binding = '', rates = {}, levels = stored, formers = {} }
  for _, rate in ipairs(rates) do
    if stored[rate.name] then meter.rates[#meter.rates + 1] = rate end
  end
  return layout.meter(at, meter)
end

-- A scan may give a field twice, so all are read before any is written.
local function read_all(hash)
  local fields, cursor = {}, '0'
  repeat
    local page = call('HSCAN', hash, cursor, 'COUNT', 1000)
    for i = 1, #page[2], 2 do fields[page[2][i]] = page[2][i + 1] end
    cursor = page[1]
  until cursor == '0'
  return fields
end

local function key_of_line(field)
  return sub(field, 1, #layout.LINE_FIELD) == layout.LINE_FIELD and sub(field, #layout.LINE_FIELD + 1)
end

-- The lowest limit that was brought under each key, and the longest lease.
local function terms_in_use(fields)
  local lowest, longest = {}, 0
  for field, value in pairs(fields) do
    local entry = layout.is_entry_field(field) and layout.read_entry(field, value)
    if entry and entry.mode == layout.mode.PERMIT then
      lowest[entry.key] = math.min(lowest[entry.key] or entry.own_limit, entry.own_limit)
    end
    if entry and not layout.is_detached(field) then longest = math.max(longest, entry.own_lease) end
  end
  return lowest, longest
end

-- Format 1 took keys on every lock. One that is in use with keys, and has no other place for them, goes on taking them.
local function keep_keys(config, fields)
  local total, rates = layout.read_features(config)
  for _, rate in ipairs(rates) do total = total or rate.per_key end
  if total or string.byte(config, KIND_AT) ~= LOCK then return config end
  for field in pairs(fields) do
    if key_of_line(field) or layout.key_of_record(field) and field ~= layout.RECORD_FIELD then
      return with_flags(config, string.byte(config, FIXED_LENGTH) + layout.PER_KEY, sub(config, FIXED_LENGTH + 1))
    end
  end
  return config
end

-- Entries and the queue stay as they are. A sweep is made due, which also files a paced lock's keys.
function Migration.resource(hash)
  local fields, config, is_paced, sets = read_all(hash), false, false, {}
  local function set(field, value) sets[#sets + 1], sets[#sets + 2] = field, value end
  if fields[layout.CONFIG_FIELD] then config, is_paced = migrate_config(fields[layout.CONFIG_FIELD]) end
  if config then set(layout.CONFIG_FIELD, keep_keys(config, fields)) else call('HDEL', hash, layout.CONFIG_FIELD) end
  local rates = config and select(2, layout.read_features(config)) or {}
  local lowest, longest = terms_in_use(fields)
  if layout.read_config(config) or longest <= use('settings').DEFAULT_LEASE then longest = 0 end

  for field, value in pairs(fields) do
    if key_of_line(field) then
      set(field, value .. pack('>I4', lowest[key_of_line(field)] or 0))
    elseif field == layout.PACE_FIELD then
      local record_count, wake, meter = layout.read_pace(value)
      set(field, layout.pace(record_count, wake, migrate_meter(meter, rates)))
    elseif layout.key_of_record(field) then
      local served, filed, chosen, meter = layout.read_record(value)
      set(field, layout.record({ served = served, filed = filed, chosen = chosen }, migrate_meter(meter, rates)))
    end
  end
  -- The first release stored no time of the last write.
  local held, waiting, keyed_held, keyed_waiting, shares, _, _, _, watched, written_at =
    unpack_from('>I8I4I8I4I4I8I8I8BI8', fields[layout.TOTALS_FIELD] .. string.rep('\0', 8))
  set(layout.TOTALS_FIELD, layout.totals(held, waiting, lowest[''] or 0, keyed_held, keyed_waiting, shares, 0,
    watched + (is_paced and layout.flag.PACED or 0), written_at, longest))
  bulk('HSET', hash, sets)
end

return Migration
