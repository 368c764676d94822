-- KEYS: meta, the set of lanes, then two for each lane (stream, rewrites) or
-- table (rows, order).
-- ARGV: format, freeing, the least Seq to go on from, the number of appends, the
-- writer and its turn, and then steps: a verb, the index of its first key, a
-- count, and that many values.
-- Returns the Seq before the first one given out.
local meta, lanes = KEYS[1], KEYS[2]
local format, stored, writer, turn = unpack(call('HMGET', meta, 'format', 'seq', 'writer', 'turn'))
-- A commit that timed out may still arrive, and must not undo a later one.
if writer == ARGV[5] and tonumber(turn) >= tonumber(ARGV[6]) then
	return redis.error_reply('ERR a later commit has overtaken this one')
end
local seq = math.max(tonumber(stored) or 0, tonumber(ARGV[3]))
local before = seq
if ARGV[2] == '1' then allowWhenFull(meta) end
call('HSET', meta, 'format', format or ARGV[1], 'seq', decimal(seq + tonumber(ARGV[4])), 'writer', ARGV[5], 'turn', ARGV[6])

local at, count = 7, #ARGV
while at <= count do
	local verb, index = ARGV[at], tonumber(ARGV[at + 1])
	local main, side = KEYS[index], KEYS[index + 1]
	local first, last = at + 3, at + 2 + tonumber(ARGV[at + 2])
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
	at = last + 1
end
return before
