// Aedes on loopback. Arguments: the port, and two patterns of what the user "gateway" may not
// publish and may not subscribe to. Aedes refuses both by hanging up.
import { createServer } from 'node:net'
import { Aedes } from 'aedes'

const [port, noPublish, noSubscribe] = process.argv.slice(2)
const refusal = (client, pattern, topic) =>
  pattern && client?.user === 'gateway' && new RegExp(pattern).test(topic) ? new Error('not allowed') : null

const aedes = await Aedes.createBroker({
  authenticate (client, user, password, done) {
    client.user = user
    done(null, true)
  },
  authorizePublish: (client, packet, done) => done(refusal(client, noPublish, packet.topic)),
  authorizeSubscribe: (client, wish, done) => done(refusal(client, noSubscribe, wish.topic), wish)
})
createServer({ noDelay: true }, aedes.handle).listen(Number(port), '127.0.0.1')
