import { ignore } from '../../engine/index.js';
import { onCollected } from '../../stream/collected.js';
import type { Flow } from '../../stream/flow.js';
import type { Source } from '../../stream/source.js';
import type { Feed, Piece } from './feed.js';

type Step = IteratorResult<unknown, undefined>;

/** A flow's bytes, for the body that the caller gets. If that is dropped, the flow ends. */
export function deliver(flow: Flow, feed: Feed | undefined): Source {
  const delivery = new Delivery(flow);
  if (feed) feed._onArrival = delivery._takeRest.bind(delivery);
  if (feed?._unread !== undefined) delivery._takeRest(feed._unread);
  const body: Source = { _read: delivery._read.bind(delivery), _close: flow.return.bind(flow) };
  flow._whenClosed(onCollected(body, flow));
  return body;
}

class Delivery {
  readonly #flow: Flow;
  readonly #taken: Promise<Step>[] = [];

  constructor(flow: Flow) {
    this.#flow = flow;
  }

  /** Ends the flow of a body that has arrived, so that it holds no slot while it waits to be read. */
  _takeRest(unread: number): void {
    // The flow may also hold the piece that committed it, and the last read finds its end.
    for (let reads = unread + 2; reads > 0; reads--) {
      const step = this.#flow.next();
      step.catch(ignore);
      this.#taken.push(step);
    }
  }

  async _read(): Promise<Step> {
    for (;;) {
      const step = await (this.#taken.shift() ?? this.#flow.next());
      if (step.done) return step;
      const { _bytes: bytes } = step.value as Piece;
      if (bytes.length) return { done: false, value: bytes };
    }
  }
}
