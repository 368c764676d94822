-- KEYS: meta, the set of lanes, then two for each lane (stream, rewrites) or
-- table (rows, order).
-- ARGV: the format of a new store, freeing, the least Seq to go on from, the
-- writer and its turn, and then steps: a verb, the index of its first key, a
-- count, and that many values.
-- Returns the Seq before the first one given out.
local meta, lanes = KEYS[1], KEYS[2]
local format, stored, writer, turn = unpack(call('HMGET', meta, 'format', 'seq', 'writer', 'turn'))
-- A commit that timed out may still arrive, and must not undo a later one.
if writer == ARGV[4] and tonumber(turn) >= tonumber(ARGV[5]) then
	return redis.error_reply('ERR a later commit has overtaken this one')
end

local steps, at = {}, 6
while at <= #ARGV do
	local index, last = tonumber(ARGV[at + 1]), at + 2 + tonumber(ARGV[at + 2])
	steps[#steps + 1] = {ARGV[at], KEYS[index], KEYS[index + 1], at + 3, last}
	at = last + 1
end

-- Redis does not undo a script that fails halfway. So whatever could make it
-- refuse a command is ruled out before the first change to a lane or a table.

local function needType(key, want)
	local found = call('TYPE', key).ok
	if found ~= want and found ~= 'none' then
		error('WRONGTYPE the key ' .. key .. ' is a ' .. found .. ', and should be a ' .. want, 0)
	end
end

-- Before Redis 7 a script can only try a command. That is harmless on meta, which
-- is of the wrong type for most, and has no field with an empty name.
local function allowedByTrial(command, _, ...)
	if command == 'HSET' then return true end
	local reply = redis.pcall(command, command == 'DEL' and meta .. ':none' or meta, ...)
	return type(reply) ~= 'table' or not reply.err or reply.err:find('WRONGTYPE') ~= nil
end
-- Redis 7 raises an error on reading a field that the library lacks.
local allowed = rawget(redis, 'acl_check_cmd') or allowedByTrial

local function need(command, key, ...)
	local known, granted = pcall(allowed, command, key, ...)
	if not (known and granted) then
		error('NOPERM this user may not run ' .. command .. ' on the key ' .. key, 0)
	end
end

local function checkStep(verb, main, side)
	if verb == 'put' or verb == 'delete' then
		needType(main, 'hash')
		needType(side, 'zset')
	else
		needType(main, 'stream')
		if verb ~= 'append' then needType(side, 'hash') end
		if verb ~= 'rewrite' then needType(lanes, 'set') end
	end
	if verb == 'append' then
		need('XADD', main, '1', 'v', '')
		need('SADD', lanes, '')
	elseif verb == 'remove' then
		need('EXISTS', side)
		need('XDEL', main, '1')
		need('HDEL', side, '')
		need('XLEN', main)
		need('DEL', main)
		need('SREM', lanes, '')
	elseif verb == 'rewrite' then
		need('XRANGE', main, '1', '1')
		need('HSET', side, '', '')
	elseif verb == 'put' then
		need('HSET', main, '', '')
		need('ZADD', side, '0', '')
	else
		need('HDEL', main, '')
		need('ZREM', side, '')
	end
end

local seq = math.max(tonumber(stored) or 0, tonumber(ARGV[3]))
-- XADD refuses an id that is not above all that its stream has had.
local function passLastID(stream)
	if call('TYPE', stream).ok ~= 'stream' then return end
	local info = call('XINFO', 'STREAM', stream)
	for i = 1, #info, 2 do
		if info[i] == 'last-generated-id' then seq = math.max(seq, tonumber(info[i + 1]:match('%d+'))) end
	end
end
if not stored then
	needType(lanes, 'set')
	for _, stream in ipairs(call('SMEMBERS', lanes)) do passLastID(stream) end
end

-- A full, read-only or failing server refuses a script's first write or none.
if ARGV[2] == '1' then allowWhenFull(meta) end
call('HSET', meta, 'format', format or ARGV[1], 'seq', decimal(seq), 'writer', ARGV[4], 'turn', ARGV[5])

for _, step in ipairs(steps) do
	local verb, main, side = unpack(step)
	checkStep(verb, main, side)
	if verb == 'append' and call('XRANGE', main, decimal(seq + 1), '+', 'COUNT', '1')[1] then passLastID(main) end
end

local before = seq
for _, step in ipairs(steps) do
	local verb, main, side, first, last = unpack(step)
	if verb == 'append' then
		for i = first, last do
			seq = seq + 1
			call('XADD', main, decimal(seq), 'v', ARGV[i])
		end
		call('SADD', lanes, main)
	elseif verb == 'remove' then
		local rewritten = call('EXISTS', side) == 1
		-- Lua's stack holds only some thousands of arguments.
		for from = first, last, 1000 do
			local to = math.min(from + 999, last)
			call('XDEL', main, unpack(ARGV, from, to))
			if rewritten then call('HDEL', side, unpack(ARGV, from, to)) end
		end
		if call('XLEN', main) == 0 then
			call('DEL', main)
			call('SREM', lanes, main)
		end
	elseif verb == 'rewrite' then
		for i = first, last, 2 do
			if call('XRANGE', main, ARGV[i], ARGV[i])[1] then
				call('HSET', side, ARGV[i], ARGV[i + 1])
			end
		end
	elseif verb == 'put' then
		for i = first, last, 2 do
			if call('HSET', main, ARGV[i], ARGV[i + 1]) == 1 then call('ZADD', side, '0', ARGV[i]) end
		end
	else
		for i = first, last do
			if call('HDEL', main, ARGV[i]) == 1 then call('ZREM', side, ARGV[i]) end
		end
	end
end
if seq > before then call('HSET', meta, 'seq', decimal(seq)) end
return before
