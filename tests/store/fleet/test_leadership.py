from tenure.control.observations import Occupancy


async def test_one_worker_leads_gathers_observations_and_shares_its_state(stores):
    leader, follower = stores.first.leadership, (await stores.open()).leadership
    assert (await leader.report(b"own")).leads
    assert not (await follower.report(b"theirs")).leads
    assert (await leader.report(b"own")).observations == [b"theirs"]

    await leader.publish(b"state", {"news": Occupancy(10, 1)})
    await follower.publish(b"usurped", {})

    reply = await follower.report(b"")
    assert (reply.state, reply.occupancy) == (b"state", {"news": Occupancy(10, 1)})
    assert (await follower.report(b"")).state is None


async def test_a_successor_resumes_from_the_last_state(stores):
    await stores.first.leadership.report(b"")
    await stores.first.leadership.publish(b"state", {})
    await stores.first.leadership.resign()

    reply = await (await stores.open()).leadership.report(b"")

    assert (reply.leads, reply.state) == (True, b"state")
