/** The links that an item needs to be in one `LinkedList`. */
export interface Linked<Item> {
  _previous?: Item | undefined;
  _next?: Item | undefined;
}

/**
 * An intrusive doubly linked list: the items hold the links, so every operation takes constant time
 * and allocates nothing. A `Map` or `Set` will not do as a queue, because finding its first entry
 * steps over all the entries that were deleted before it.
 */
export class LinkedList<Item extends Linked<Item>> {
  _first: Item | undefined = undefined;
  _last: Item | undefined = undefined;

  _push(item: Item): void {
    item._previous = this._last;
    if (this._last) this._last._next = item;
    else this._first = item;
    this._last = item;
  }

  /** The item must be in the list. */
  _remove(item: Item): void {
    const { _previous: previous, _next: next } = item;
    if (previous) previous._next = next;
    else this._first = next;
    if (next) next._previous = previous;
    else this._last = previous;
    item._previous = item._next = undefined;
  }
}
