-- Tell reconnecting workers to wait. This is a script because a full Redis refuses plain writes.
call('SADD', prefix .. 'replaying', text())
call('PEXPIRE', prefix .. 'replaying', text())
