-- Runs a block as the role that owns Levee's objects. That role may have put triggers on them, and
-- in a function like this one they cannot become the superuser who migrates.
set constraints all immediate;
create function levee.migration_step() returns void language plpgsql security definer as @block@;
do 'begin perform levee.migration_step(); end';
drop function levee.migration_step();
