-- Tell workers that reconnect to wait. A script, because a full Redis would refuse plain commands.
call('SADD', prefix .. 'replaying', text())
call('PEXPIRE', prefix .. 'replaying', text())
