// An index of the priorities in a wait queue, by which a new waiter finds its place in logarithmic
// time. It is a treap: a binary search tree in which every node also has a random weight, and
// heavier nodes stand above lighter ones. That keeps the tree shallow with far less code than a
// red-black tree needs. A sorted array will not do, since every waiter may have a priority of its
// own, and a heap cannot list the waiters ahead of a call.
/** A place in the order of a queue, which all waiters of one priority share. */
export interface Rank {
  readonly _priority: number;
  /** Whether it goes before the other rank of the same priority. */
  readonly _goesFirst: boolean;
}

/** Above zero if `a` goes before `b`, and zero if they are equal. */
export const compare = (a: Rank, b: Rank): number =>
  a._priority - b._priority || +a._goesFirst - +b._goesFirst;

/** `_before` and `_after` are the subtrees of the ranks that go before and after this one. */
export interface RankNode<Node> extends Rank {
  readonly _weight: number;
  _before: Node | undefined;
  _after: Node | undefined;
}

/** The last node that does not go after `rank`. */
export function lastUpTo<Node extends RankNode<Node>>(
  root: Node | undefined,
  rank: Rank,
): Node | undefined {
  let found;
  for (let node = root; node;) {
    if (compare(rank, node) > 0) node = node._before;
    else {
      found = node;
      node = node._after;
    }
  }
  return found;
}

/** Adds a node of a new rank, and gives the new root. */
export function insert<Node extends RankNode<Node>>(root: Node | undefined, node: Node): Node {
  if (!root) return node;
  const side = compare(node, root) > 0 ? '_before' : '_after';
  const child = (root[side] = insert(root[side], node));
  if (child._weight <= root._weight) return root;
  const otherSide = side === '_before' ? '_after' : '_before';
  root[side] = child[otherSide];
  child[otherSide] = root;
  return child;
}

/** Takes out a node that is in the tree, and gives the new root. */
export function remove<Node extends RankNode<Node>>(root: Node, node: Node): Node | undefined {
  if (root === node) return join(node._before, node._after);
  const side = compare(node, root) > 0 ? '_before' : '_after';
  root[side] = remove(root[side] as Node, node);
  return root;
}

function join<Node extends RankNode<Node>>(before?: Node, after?: Node): Node | undefined {
  if (!before || !after) return before ?? after;
  if (before._weight > after._weight) {
    before._after = join(before._after, after);
    return before;
  }
  after._before = join(before, after._before);
  return after;
}
